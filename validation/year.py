"""Runs a year of hourly steps on a study, and prints the figures of docs/timeseries.md.

python -m validation.year [STUDY.toml] [--hours N] [--cpu-time]

The study is ieee123_losses in $COSIM_STUDIES unless one is named. Its loads and generators follow made-up profiles,
and its regulators act from step to step. Each measurement has a process of its own.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim.study.schema import with_changes
from validation.benchmark.worker import peak_memory_mb

COLD_RUNS = 12


class Measured(NamedTuple):
    seconds: float
    peak_mb: float
    summary: dict[str, Any]


def write_profiles(path: Path, hours: int, columns: list[str]) -> None:
    """Loads in five groups with daily and yearly cycles and noise, and sunshine with cloudy days."""
    random, hour = np.random.default_rng(0), np.arange(1, hours + 1)
    of_day, season = hour % 24, np.cos(2 * np.pi * (hour / 24 - 200) / 365)
    load = np.interp(of_day, [0, 4, 8, 13, 19, 24], [0.52, 0.42, 0.72, 0.66, 0.92, 0.52]) * (0.85 + 0.15 * season**2)
    sun = np.maximum(np.cos(2 * np.pi * (of_day - 13) / 24) + 0.3 * season, 0) / 1.3
    sun *= random.uniform(0.3, 1.0, hours // 24 + 1)[hour // 24]
    values = [load * random.normal(1, 0.04, hours) if name.startswith("load") else sun for name in columns]
    header = ",".join(["time", *columns])
    np.savetxt(path, np.column_stack([hour, *values]), fmt="%.6g", delimiter=",", header=header, comments="")


def year_of(source: Path, folder: Path, hours: int) -> cosim.Study:
    study = cosim.load_study(source)
    columns = ["load.*", "load.*a", "load.*b", "load.*c", "load.s6*a"] + ["generator.*"] * bool(study.generator)
    write_profiles(folder / "year.csv", hours, columns)
    return with_changes(
        study, commands=[*study.commands, "Set ControlMode=Static"], time={"profiles": folder / "year.csv"}
    )


def time_series(study: cosim.Study, hours: int, out: Path, clock: Callable[[], float]) -> Measured:
    """All of it: reading, every step, the results folder and its report."""
    study = with_changes(study, time=dict(study.time or {}) | {"steps": hours})
    cosim.run(study, at=1)  # loads whatever is imported late
    started = clock()
    result = cosim.run_timeseries(study, out=out)
    return Measured(clock() - started, peak_memory_mb(), result.summary)


def cold_run(study: cosim.Study, out: Path, clock: Callable[[], float]) -> float:
    """The mean over a day's instants, with the tables but no report, no imports and a short lead-in."""
    study, times = with_changes(study, time=dict(study.time or {}) | {"steps": 24}), []
    short = out.with_suffix(".csv")
    short.write_text("\n".join(Path(study.time.profiles).read_text().splitlines()[:25]))
    study = with_changes(study, time={"profiles": short})
    for hour in (1, *range(2, 25, 24 // COLD_RUNS)):
        started = clock()
        cosim.run(study, at=hour).save(out, report=False)
        times.append(clock() - started)
    return statistics.mean(times[1:])


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.year", description=(__doc__ or "").partition("\n")[0])
    usual = Path(os.environ.get("COSIM_STUDIES", ""), "ieee123_losses.toml")
    parser.add_argument("study", nargs="?", type=Path, default=usual)
    parser.add_argument("--hours", type=int, default=8760, help="the short run has a tenth of them")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy with other work")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        study, runs = year_of(options.study, folder, max(options.hours, 24)), {}
        cold_s = apart(cold_run, study, folder / "cold", clock)
        print(f"A cold run of one instant takes {1e3 * cold_s:.0f} ms.\n")
        print(
            "| hours | seconds | ms a step | of a cold run | peak MB | gap % | steps |\n|---|---|---|---|---|---|---|"
        )
        for hours in (options.hours // 10, options.hours):
            seconds, megabytes, summary = runs[hours] = apart(time_series, study, hours, folder / "out", clock)
            statuses = ", ".join(f"{count:,} {status}" for status, count in summary["period"]["statuses"].items())
            gap = summary["objective"]["gap_percent"]
            cells = f"{seconds:.0f} | {1e3 * seconds / hours:.1f} | {seconds / hours / cold_s:.3f} | {megabytes:.0f}"
            print(f"| {hours:,} | {cells} | {'none' if gap is None else f'{gap:.2f}'} | {statuses} |", flush=True)
    short, long = runs.values()
    print(f"\nPeak memory grows {long.peak_mb / short.peak_mb:.2f} times.")


if __name__ == "__main__":
    main()
