"""Output feedback, schedules and worst cases, against known answers and peers."""

import contextlib
import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np

import pcrobust as pr
from benchmarks import cases, peers, quality
from benchmarks.harness import VERIFIED, Table, require, timed


def static(quick: bool) -> Table:
    jobs = []
    for name, case in (_compleib_if_present() | cases.KNOWN["static"]).items():
        options = {"measured": case.get("C"), "structure": case.get("structure")}
        arguments = cases.plant_of(case), case.get("Q", 1), case.get("R", 1)
        jobs.append((f"`{name}`", partial(pr.lqr, *arguments, **options), case["best_cost"]))
    for name, case in cases.KNOWN["scheduled"].items():
        design = partial(pr.lqr, cases.plant_of(case), 1, 1, schedule=case["schedule"])
        jobs.append((f"`{name}`, scheduled", design, case["best_cost"]))
    for degree, cost in ((1, 18810.8), (3, 18681.2)):
        f16 = pr.plants.load("f16")
        design = partial(pr.lqr, f16.plant, f16.Q, f16.R, schedule={"V": degree})
        jobs.append((f"`f16`, scheduled at degree {degree}", design, cost))
    case = cases.KNOWN["lqg"]["two_mass_sampled"]
    margin = case["with_margin"]["margin"]
    label = f"`two_mass_sampled`, `lqg` with margin {margin}"
    jobs.append((label, _lqg(case, margin=margin), case["with_margin"]["best_cost"]))
    rows = []
    for label, design, best in [jobs[0], *jobs[-3:-1]] if quick else jobs:
        seconds, found = timed(design)
        require(found.certificate.verify(), f"{label} is proved")
        require(not found.margin or found.disk_margin.verify(), f"{label} has its margin")
        require(found.cost <= best * (1.02 if found.margin else 1.001), f"{label} is near the best")
        rows.append([label, best, found.cost, seconds])
    return Table(
        "Static gains, schedules and a margin",
        f"""Each design is proved, and no start is given. The best known costs are local optima from
        long searches. The cases in capitals are from COMPleib 1.1 (Leibfritz, 2004), and need
        `PCROBUST_DATA`. `f16_lateral` is the lateral regulator of Stevens and Lewis.
        {VERIFIED}""",
        {"Case": "", "Best known cost": ".6g", "Cost": ".6g", "Design and proof, s": ".2f"},
        rows,
    )


def _compleib_if_present() -> dict[str, cases.Case]:
    try:
        return {name: cases.compleib(name) for name in cases.KNOWN["compleib"]}
    except cases.MissingDataError as error:
        print(f"skipped the COMPleib rows: {error}", file=sys.stderr)
        return {}


def _lqg(case: cases.Case, **options: object) -> partial[pr.Design]:
    weights = (case.get(key, 1) for key in "QRWV")
    return partial(pr.lqg, cases.plant_of(case), *weights, measured=case["C"], **options)


def dynamic(quick: bool) -> Table:
    rows = []
    for name, case in list(cases.KNOWN["lqg"].items())[: 1 if quick else None]:
        # Each run gets a new plant, so that it reuses nothing from the one before.
        ours, design = min((timed(_lqg(case)) for _ in range(3)), key=lambda pair: pair[0])
        require(design.certificate.verify(), f"{name} is proved")
        require(design.cost <= 1.01 * case["best_cost"], f"{name} is near the best")
        start = _lqg(case, method="nominal", certify=False)().controller
        theirs, cost = timed(partial(peers.continued_bfgs, design, start, np.array(case["C"])))
        rows.append(
            [f"`{name}`", case["best_cost"], design.cost, ours, cost, theirs, theirs / ours]
        )
    return Table(
        "LQG against SciPy",
        f"""`lqg` with its proof, against SciPy's BFGS with exact gradients and no proof. BFGS
        starts from textbook LQG and widens the box as far as its controller stays stable, until the
        box is whole. It takes 24 Gauss nodes for one parameter, and 8 each for two.
        {VERIFIED}""",
        {
            "Case": "",
            "Best known cost": ".6g",
            "Cost": ".6g",
            "Time, s": ".2f",
            "BFGS's cost": ".6g",
            "BFGS's time, s": ".1f",
            "Ratio": ".0f",
        },
        rows,
    )


def random_family(quick: bool) -> Table:
    count = 3 if quick else 100
    verdicts = {"nominal": Counter(), "optimal": Counter()}
    for seed in range(count):
        plant = quality.random_problem(seed).plant
        C = np.random.default_rng([seed, 1]).normal(size=(1 + seed % 2, len(plant.states)))
        found = dict.fromkeys(verdicts, "no gain")
        for method in verdicts:
            with contextlib.suppress(pr.DesignError), warnings.catch_warnings():
                warnings.simplefilter("ignore", pr.StabilityWarning)
                design = pr.lqg(plant, 1, 1, 1, 0.1, measured=C, method=method)
                found[method] = design.certificate.verdict
            verdicts[method][found[method]] += 1
        require(found["optimal"] != "unstable", "no optimal controller is unstable")
        require(found["nominal"] != "stable" or found["optimal"] == "stable", "none is missed")
    kinds = ["stable", "unstable", "unknown", "no gain"]
    names = {"nominal": "Textbook LQG", "optimal": "Optimal"}
    return Table(
        "Random plants from noisy sensors",
        f"""The first {count} of the random plants above, with 1 or 2 random sensors, W = I and
        V = 0.1 I. The run fails if textbook LQG is stable where the optimal controller is not.""",
        {"Method": "", **dict.fromkeys(map(str.capitalize, kinds), "d")},
        [[name, *(verdicts[method][kind] for kind in kinds)] for method, name in names.items()],
    )


def worst(quick: bool) -> Table:
    rows = []
    for name in ["third_order_loop"] if quick else cases.KNOWN["worst"]:
        case = cases.KNOWN["worst"][name]
        plant = cases.plant_of(case)
        K = case.get("K")
        calls = {
            "cost": partial(pr.worst_cost, plant, K, 1, 1),
            "gain": partial(pr.worst_gain, plant, K, outputs=case.get("C")),
            "disk_margin": partial(pr.disk_margin, plant, K),
        }
        for key in (key for key in calls if key in case):
            known = case[key]
            seconds, bounds = timed(calls[key])
            verifying, is_valid = timed(bounds.verify)
            # The known gain of `rolmip` is 3e-6 below what its worst member attains.
            is_around = bounds.lower * (1 - 1e-5) <= known <= bounds.upper * (1 + 1e-5)
            is_tight = bounds.upper <= 1.001 * bounds.lower
            require(is_valid and is_around and is_tight, f"{name}'s {key}")
            figure = key.replace("_", " ")
            rows.append(
                [f"`{name}`", figure, known, bounds.lower, bounds.upper, seconds, verifying]
            )
        if name == "rolmip":
            seconds, bound = timed(partial(peers.bounded_real_gain, plant, np.array(case["C"]), 2))
            rows.append(["`rolmip`, as an LMI", "gain", known, "-", bound, seconds, "-"])
    return Table(
        "Worst cases",
        f"""The default tolerance is 0.1%. ROLMIP's manual gives 1.0108 for its example, and Seiler,
        Packard and Gahinet 0.46 for the third-order loop. The LMI is the bounded real lemma in
        `pcrobust.lmi`, with P of degree 2 in each parameter. Its bound is the solver's, unverified.
        {VERIFIED}""",
        {"Case": "", "Figure": "", **dict.fromkeys(["Known", "Lower", "Upper"], ".6g")}
        | {"Time, s": ".2f", "`verify()`, s": ".2f"},
        rows,
    )
