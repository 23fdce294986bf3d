"""Time and memory of `lqr` as the plant grows. Each run has a process of its own."""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import pcrobust as pr
from benchmarks.harness import Table, require, timed

CHAINS = [(2, 1), (5, 1), (10, 1), (25, 1), (50, 1), (10, 3), (25, 3), (50, 3)]
CHAINS += [(5, 5), (10, 10), (20, 20)]


def measure(masses: int, groups: int, certify: bool) -> tuple[float, float, float, str]:
    """Seconds, peak megabytes, cost and verdict."""
    warnings.simplefilter("ignore", pr.StabilityWarning)
    problem = pr.plants.load("spring-chain", masses=masses, groups=groups)
    seconds, design = timed(lambda: pr.lqr(problem.plant, problem.Q, problem.R, certify=certify))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    verdict = design.certificate.verdict if design.certificate else ""
    if verdict == "unknown":
        verdict += f", {design.certificate.proved:.0%} proved"
    return seconds, peak, design.cost, verdict


def growth(quick: bool) -> Table:
    rows, context = [], multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for masses, groups in CHAINS[: 1 if quick else None]:
            bare, proved = (pool.submit(measure, masses, groups, c).result() for c in (False, True))
            require(max(bare[1], proved[1]) < 1000, "memory stays under 1 GB")
            rows.append([2 * masses, groups, bare[2], *bare[:2], *proved[:2], proved[3]])
    return Table(
        "Growth with the size of the plant",
        """`lqr` on `spring-chain`, whose modes are barely damped, with the default time limit for
        the proof. Memory is the peak of the whole process, imports included.""",
        {
            "States": "d",
            "Parameters": "d",
            "Cost": ".6g",
            "No proof, s": ".2f",
            "No proof, MB": ".0f",
            "With proof, s": ".2f",
            "With proof, MB": ".0f",
            "Verdict": "",
        },
        rows,
    )
