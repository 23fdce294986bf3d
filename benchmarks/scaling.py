"""Time and memory of `lqr` as the plant grows, and how well it keeps its limits."""

import contextlib
import warnings
from functools import partial

import pcrobust as pr
from benchmarks.chain import run
from benchmarks.harness import VERIFIED, Table, require, timed

CHAINS = [(2, 1), (5, 1), (10, 1), (25, 1), (50, 1), (10, 3), (25, 3), (50, 3)]
CHAINS += [(5, 5), (10, 10), (20, 20)]
"""(masses, groups of springs) of the chains that must be proved."""
LARGER_CHAINS = [(30, 30), (50, 10), (75, 3), (100, 3), (125, 3)]
"""Larger chains, whose proof may run out of time."""


def growth(quick: bool) -> Table:
    rows = []
    for masses, groups in CHAINS[:1] if quick else CHAINS + LARGER_CHAINS:
        found = run(masses, groups)
        if (masses, groups) in CHAINS:
            require(found["verify"] != "-", "the chain is proved, and the proof holds")
            require(found["megabytes"] < 1000, "memory stays under 1 GB")
        keys = "cost", "verdict", "seconds", "verify", "megabytes"
        rows.append([2 * masses, groups, *map(found.get, keys)])
    return Table(
        "Growth with the size of the plant",
        f"""`lqr` on `spring-chain`, whose modes are barely damped, with the default time limit for
        the proof. Memory is the peak of the whole process, imports included.
        {VERIFIED}""",
        {
            "States": "d",
            "Parameters": "d",
            "Cost": ".6g",
            "Verdict": "",
            "Design and proof, s": ".2f",
            "`verify()`, s": ".2f",
            "Memory, MB": ".0f",
        },
        rows,
    )


def limits(quick: bool) -> Table:
    def attempt(call: partial, limit: dict[str, float]) -> None:
        with warnings.catch_warnings(), contextlib.suppress(pr.DesignError):
            warnings.simplefilter("ignore")
            call(**limit)

    rows = []
    for masses, groups in [(2, 1)] if quick else [(20, 20), (50, 3)]:
        plant = pr.plants.load("spring-chain", masses=masses, groups=groups).plant
        K = pr.lqr(plant, 1, 1, method="nominal", certify=False).K
        sensors = {"measured": [plant.states[0], plant.states[masses - 1]]}
        calls = {
            "`certify`": (partial(pr.certify, plant, K), "time_limit"),
            "`disk_margin`": (partial(pr.disk_margin, plant, K), "time_limit"),
            "`worst_cost`": (partial(pr.worst_cost, plant, K, 1, 1), "time_limit"),
            "`lqr`": (partial(pr.lqr, plant, 1, 1, certify=False), "search_limit"),
            "`lqg` with 4 states": (
                partial(pr.lqg, plant, 1, 1, 1, 1, **sensors, controller_states=4, certify=False),
                "search_limit",
            ),
        }
        for name, (call, key) in calls.items():
            times = [timed(partial(attempt, call, {key: limit}))[0] for limit in (0.5, 3)]
            rows.append([name, f"`{key}`", 2 * masses, groups, *times])
    return Table(
        "Keeping the limits",
        "The seconds that a call on `spring-chain` takes under a limit of 0.5 s, and of 3 s.",
        {"Call": "", "Limit": "", "States": "d", "Parameters": "d", "0.5 s": ".2f", "3 s": ".2f"},
        rows,
    )
