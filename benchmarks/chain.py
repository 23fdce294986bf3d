"""One design for a spring chain, in a process of its own so that its peak memory can be read."""

import json
import resource
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pcrobust as pr
from benchmarks.harness import ROOT, timed


def measure(masses: int, groups: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", pr.StabilityWarning)
    problem = pr.plants.load("spring-chain", masses=masses, groups=groups)
    seconds, design = timed(partial(pr.lqr, problem.plant, problem.Q, problem.R))
    verifying, is_valid = timed(design.certificate.verify)
    cost = design.cost
    return {
        "seconds": seconds,
        "verify": verifying if is_valid else "-",
        "cost": cost,
        "megabytes": _peak_megabytes(),
        "verdict": design.certificate.verdict,
    }


def _peak_megabytes() -> float:
    if sys.platform == "linux":
        # There, getrusage would count the memory of the process that started this one.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def run(masses: int, groups: int) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.chain", str(masses), str(groups)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
