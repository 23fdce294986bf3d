"""Run the benchmarks, and write their JSON and their page of the manual."""

import argparse
import json
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from benchmarks import cases, engineering, loops, paper, quality, samples, scaling, speed
from benchmarks.harness import Table

ROOT = Path(__file__).parents[1]
RESULTS, PAGE = ROOT / "benchmarks" / "results.json", ROOT / "docs" / "benchmarks.md"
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
    "samples": samples.false_verdicts,
    "speed": speed.ratios,
    "scaling": scaling.growth,
    "search": scaling.against_first_release,
    "limits": scaling.limits,
}
NEED_CASES = ("engineering", "sensors", "static", "lqg", "worst")
ONLY_IN_FULL = ("search",)
INTRODUCTION = """# Benchmarks

`python -m benchmarks` measures everything on this page and writes it, with
`benchmarks/results.json`. It needs the extra `qics`. `--only NAME` reruns one section. `--quick`
runs small cases, checks their answers and writes nothing. The engineering plants and the cases with
known answers are not distributed, and their sections are skipped where they are absent.
"""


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
        if (name in NEED_CASES and not cases.FOLDER.exists()) or (
            name in ONLY_IN_FULL and arguments.quick
        ):
            continue
        table = SECTIONS[name](arguments.quick)
        print(table.markdown(), flush=True)
        if not arguments.quick:
            record(name, table)


def record(name: str, table: Table) -> None:
    results = json.loads(RESULTS.read_text("utf-8")) if RESULTS.exists() else {}
    results[name] = {"machine": machine(), "table": asdict(table)}
    results = {key: results[key] for key in SECTIONS if key in results}
    RESULTS.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", "utf-8")
    machines = " and on ".join(dict.fromkeys(result["machine"] for result in results.values()))
    tables = [Table(**result["table"]).markdown() for result in results.values()]
    PAGE.write_text("\n".join([INTRODUCTION, f"Measured on {machines}.\n", *tables]), "utf-8")


if __name__ == "__main__":
    main()
