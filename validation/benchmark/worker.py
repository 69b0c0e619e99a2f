"""Times one contender on one study, in this process, and writes the figures as JSON.

python -m validation.benchmark.worker MODULE:FUNCTION STUDY WARM_UP_STUDY OUTPUT CLOCK
"""

import contextlib
import gc
import json
import pkgutil
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cosim.study import load_study
from cosim.workflows.opening import open_bench
from validation.benchmark.contest import Answer, Contender, Declined, Job

_MOST_RUNS = 7
_ENOUGH_SECONDS = 3.0


def measure(contender: Contender, study: Path, warm_up: Path, clock: Callable[[], float]) -> dict[str, Any]:
    """The median time of a few runs, and the peak memory of the first."""
    with contextlib.suppress(Declined):
        contender(warm_up)()  # loads whatever is imported late
    job = contender(study)
    seconds, answer = _timed(job, clock)
    peak_mb, times = _peak_mb(), [seconds]
    while len(times) < _MOST_RUNS and sum(times) + seconds < _ENOUGH_SECONDS:
        times.append(_timed(job, clock)[0])
    figures = {"seconds": statistics.median(times), "peak_mb": peak_mb, "gap_percent": answer.gap_percent}
    return figures | {"note": answer.note} | _replayed(study, answer)


def _timed(job: Job, clock: Callable[[], float]) -> tuple[float, Answer]:
    gc.collect()
    started = clock()
    answer = job()
    return clock() - started, answer


def _peak_mb() -> float:
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-6 if sys.platform == "darwin" else 1024e-6)


def _replayed(study: Path, answer: Answer) -> dict[str, Any]:
    """In a fresh circuit, with the controls frozen. With no setpoints, the base case."""
    with open_bench(load_study(study)) as (bench, _):
        case = bench.base if answer.setpoints is None else bench.replay(bench.dispatch(answer.setpoints))
        return {
            "nodes": len(bench.binding.feeder.nodes),
            "objective": case.objective,
            "violations": len(case.violations) + len(case.dispatch.out_of_range()),
            "worst_excess": max((violation.excess for violation in case.violations), default=0.0),
        }


def main(name: str, study: str, warm_up: str, output: str, clock: str) -> None:
    try:
        figures = measure(pkgutil.resolve_name(name), Path(study), Path(warm_up), getattr(time, clock))
    except Declined as reason:
        figures = {"note": str(reason)}
    Path(output).write_text(json.dumps(figures), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
