"""Run the benchmarks, and write their JSON and their page of the manual."""

import argparse
import json
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import engineering, jobs, loops, modelling, paper, quality, samples, scaling, speed
from benchmarks.harness import ROOT, Table

RESULTS = ROOT / "benchmarks" / "results.json"
PAGE = ROOT / "docs" / "benchmarks.md"
SECTIONS = {
    "paper": paper.gains,
    "bundled": quality.bundled,
    "random": quality.random_family,
    "random-lqg": loops.random_family,
    "engineering": engineering.state_feedback,
    "sensors": engineering.from_sensors,
    "static": loops.static,
    "lqg": loops.dynamic,
    "worst": loops.worst,
    "jobs": jobs.stability,
    "job-bounds": jobs.bounds,
    "specifications": jobs.specifications,
    "responses": jobs.responses,
    "lmi": modelling.proved_designs,
    "lmi-speed": modelling.beside_cvxpy,
    "samples": samples.false_verdicts,
    "speed": speed.ratios,
    "scaling": scaling.growth,
    "limits": scaling.limits,
}
INTRODUCTION = """# Benchmarks

`python -m benchmarks` measures everything on this page and writes it, with
`benchmarks/results.json`. It needs the extra `benchmarks`. `--only NAME` reruns one section.
`--quick` runs small cases, checks their answers and writes nothing.
"""
EXTERNAL_FILES = """## Files that are not distributed

A few tests and rows need files that belong to others. They are read from the folder that the
environment variable `PCROBUST_DATA` names. Where a file is missing they are skipped, with a message
that names it. Everything else runs from the repository alone.

| File in that folder | Holds | Comes from | Read by |
| --- | --- | --- | --- |
| `f16/trimmedF16.mat` | The F-16's trims | The paper's authors: github.com/isrlab/LqrDiscPC, MPL-2.0 | Two tests |
| `f16/redOrdSyn.mat` | Their expanded plant and their gains | The same | One test |
| `loops.json` | The matrices of ten plants | COMPleib 1.1 (Leibfritz, 2004) | Ten tests, and ten rows of [static gains](#static-gains-schedules-and-a-margin) |
| `jobs.json` | Two of them with their disturbances, in the form of `benchmarks/jobs.json` | The same | Two rows of [published jobs](#published-jobs) |

Write `loops.json` from COMPleib's own A, B and C, each as a list of rows, in the form
`{"static": {"NAME": {"A": ..., "B": ..., "C": ...}}}`. The names are AC4, AC11, HE1, HE4, REA1,
DIS2, NN1, NN2, NN17 and AGS.
"""  # noqa: E501


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "python-flint", "picos", "qics")
    )
    processor = names[0] if names else platform.processor()
    return f"{os.cpu_count()} cores of {processor}; Python {platform.python_version()}, {packages}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="check small cases; write nothing")
    parser.add_argument("--only", choices=SECTIONS, action="append", help="run this section")
    arguments = parser.parse_args()
    for name in arguments.only or SECTIONS:
        table = SECTIONS[name](arguments.quick)
        print(table.markdown(), flush=True)
        if not arguments.quick:
            record(name, table)


def record(name: str, table: Table) -> None:
    results = json.loads(RESULTS.read_text("utf-8")) if RESULTS.exists() else {}
    results[name] = {"machine": machine(), "table": asdict(table)}
    results = {key: results[key] for key in SECTIONS if key in results}
    RESULTS.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", "utf-8")
    PAGE.write_text(page(results), "utf-8")


def page(results: dict[str, Any]) -> str:
    machines = " and on ".join(dict.fromkeys(result["machine"] for result in results.values()))
    tables = [Table(**result["table"]).markdown() for result in results.values()]
    return "\n".join([INTRODUCTION, f"Measured on {machines}.\n", EXTERNAL_FILES, *tables])


if __name__ == "__main__":
    main()
