"""One design for a spring chain, in a process of its own: `python chain.py MASSES GROUPS PROVE`."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pcrobust as pr

ROOT = Path(__file__).parents[1]


def measure(masses: int, groups: int, prove: bool) -> dict[str, Any]:
    """It uses only what the first release has, so that it can measure that too."""
    warnings.simplefilter("ignore", pr.StabilityWarning)
    problem = pr.plants.load("spring-chain", masses=masses, groups=groups)
    start = time.perf_counter()
    design = pr.lqr(problem.plant, problem.Q, problem.R, certify=prove)
    middle = time.perf_counter()
    is_valid = prove and design.certificate.verify()
    end, cost = time.perf_counter(), design.cost
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": middle - start,
        "verify": end - middle if is_valid else "-",
        "costing": time.perf_counter() - end,
        "cost": cost,
        "megabytes": peak / (1e6 if sys.platform == "darwin" else 1e3),
        "verdict": design.certificate.verdict if prove else "",
    }


def run(masses: int, groups: int, prove: bool, checkout: Path = ROOT) -> dict[str, Any]:
    command = [sys.executable, __file__, *map(str, (masses, groups, int(prove)))]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
