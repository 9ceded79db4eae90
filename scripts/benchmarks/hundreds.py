"""Time and memory of the daily commands on a book of hundreds of assets. `docs/many-assets.md` has the figures.

Each command runs as a user's would, in a process of its own. Linux only, since memory is read from /proc.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd

_STEPS = ("laplace", "fit", "forecast", "update", "report")


def resident_bytes(pid: int) -> int:
    """Return the memory of a process and its descendants. Pages that they share count once."""
    total = 0
    with suppress(OSError, StopIteration):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        total = 1024 * int(next(line for line in lines if line.startswith("Pss:")).split()[1])
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(resident_bytes(int(child)) for child in children.read_text().split())
    return total


def measure(label: str, *arguments: object) -> None:
    """Run a command of torchsv, and print its wall time, its CPU time and the peak memory of all its processes."""
    before, began, peak = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter(), 0
    command = [sys.executable, "-m", "torchsv", *map(str, arguments)]
    with Path(f"{label}.log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        while process.poll() is None:
            peak = max(peak, resident_bytes(process.pid))
            time.sleep(0.2)
    seconds, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{label}: {seconds:.1f} s, {cpu:.1f} CPU s, {peak / 1e9:.2f} GB, status {process.returncode}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("returns", type=Path, help="log returns in percent, with dates in the first column")
    parser.add_argument("until", help="the last day that is fitted")
    parser.add_argument("--keep", type=Path, required=True, help="the folder for the runs and the commands' output")
    parser.add_argument("--only", nargs="+", choices=_STEPS, default=_STEPS)
    parser.add_argument("--run", default="fit", choices=_STEPS[:2], help="the run that the last three steps open")
    parser.add_argument("--every", type=int, default=1, help="take every n-th asset")
    parser.add_argument("--days", type=int, default=0, help="fit only so many of the last days")
    parser.add_argument("--warmup", type=int, default=150)
    parser.add_argument("--draws", type=int, default=300)
    args = parser.parse_args()
    table = pd.read_csv(args.returns, index_col=0, parse_dates=True).iloc[:, :: args.every]
    args.keep.mkdir(parents=True, exist_ok=True)
    os.chdir(args.keep)
    fitted = len(table[: args.until])
    table[:fitted][-args.days :].to_csv("returns.csv")
    table[fitted - 5 : fitted + 1].to_csv("new.csv")
    pd.Series(1e6, pd.Index(table.columns, name="asset"), name="position").to_csv("book.csv")
    fit = ["fit", "returns.csv", "--model", "auto", "--overwrite"]
    steps = {
        "laplace": [*fit, "--sampler", "laplace", "--out", "laplace"],
        "fit": [*fit, "--warmup", args.warmup, "--draws", args.draws, "--out", "fit"],
        "forecast": ["forecast", args.run, "--horizon", 10, "--positions", "book.csv", "--units", "log-percent"],
        "update": ["update", args.run, "new.csv", "--out", "updated", "--overwrite"],
        "report": ["report", args.run],
    }
    for step in args.only:
        measure(step, *steps[step])


if __name__ == "__main__":
    main()
