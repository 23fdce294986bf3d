"""Time and memory of `lqr` as the plant grows, and how well it keeps its limits."""

import contextlib
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import pcrobust as pr
from benchmarks.chain import ROOT, run
from benchmarks.harness import Table, require, timed

CHAINS = [(2, 1), (5, 1), (10, 1), (25, 1), (50, 1), (10, 3), (25, 3), (50, 3)]
CHAINS += [(5, 5), (10, 10), (20, 20)]
BEYOND = [(30, 30), (50, 10), (75, 3), (100, 3), (125, 3)]
FIRST_RELEASE = "c9af6ba"


def growth(quick: bool) -> Table:
    rows = []
    for masses, groups in CHAINS[:1] if quick else CHAINS + BEYOND:
        found = run(masses, groups, prove=True)
        if (masses, groups) in CHAINS:
            require(found["verify"] != "-", "the chain is proved, and the proof holds")
            require(found["megabytes"] < 1000, "memory stays under 1 GB")
        keys = "cost", "verdict", "seconds", "verify", "megabytes"
        rows.append([2 * masses, groups, *map(found.get, keys)])
    return Table(
        "Growth with the size of the plant",
        """`lqr` on `spring-chain`, whose modes are barely damped, with the default time limit for
        the proof. Memory is the peak of the whole process, imports included.""",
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


def against_first_release(quick: bool) -> Table:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "pcrobust"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for masses, groups in [(25, 3), (50, 3)]:
            old, new = (run(masses, groups, False, checkout) for checkout in (Path(folder), ROOT))
            require(abs(new["cost"] / old["cost"] - 1) < 1e-4, "the costs agree")
            bare, whole = new["seconds"], new["seconds"] + new["costing"]
            theirs = old["seconds"] + old["costing"]
            rows.append([2 * masses, theirs, bare, old["seconds"] / bare, whole, theirs / whole])
    return Table(
        "The search at 50 and 100 states",
        f"""`lqr` with `certify=False` on `spring-chain` with 3 parameters, against release
        {FIRST_RELEASE} in the same run. The costs agree to 1e-4. For a large plant the cost is
        integrated when it is first read, so the times are given without and with that.""",
        {"States": "d", "Peer, s": ".2f", "Gain, s": ".2f", "Ratio": ".1f"}
        | {"Gain and cost, s": ".2f", "Ratio with cost": ".1f"},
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
