"""Starts one process for each measurement, so that no contender inherits another's memory or caches."""

import importlib.util
import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from validation.benchmark.generator import FEWEST_NODES, generate

ROOT = Path(__file__).parents[2]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_START_UP_RUNS = 7


class Entry(NamedTuple):
    title: str
    function: str  # module:function, in this package
    needs: str = "cosim"


CONTENDERS = {
    "cosim": Entry("cosim, first bound", "ours:first_bound"),
    "cosim-1": Entry("cosim, 1 % gap", "ours:one_percent"),
    "ipopt": Entry("IPOPT", "ipopt:contend", "casadi"),
    "distopf": Entry("distopf", "linear:contend", "distopf"),
    "blackbox": Entry("black box", "blackbox:contend"),
    "opendss": Entry("one OpenDSS solve", "ours:one_solve"),
}


@dataclass(frozen=True)
class Measurement:
    """A contender with no answer has only a note."""

    note: str = ""
    seconds: float | None = None
    stopped: bool = False  # it had not finished after `seconds`
    peak_mb: float | None = None
    idle_mb: float | None = None  # with its libraries loaded, before the study
    nodes: int | None = None
    objective: float | None = None
    violations: int = 0
    worst_excess: float = 0.0
    gap_percent: float | None = None

    @property
    def answered(self) -> bool:
        return self.objective is not None


@dataclass(frozen=True)
class Runner:
    scratch: Path
    limit_s: float
    cpu_time: bool = False

    @cached_property
    def _warm_up(self) -> Path:
        return self.generated(FEWEST_NODES)

    def generated(self, node_count: int) -> Path:
        return generate(node_count, self.scratch / str(node_count))

    def measure(self, contender: str, study: Path) -> Measurement:
        entry, output = CONTENDERS[contender], self.scratch / "figures.json"
        if importlib.util.find_spec(entry.needs) is None:
            return Measurement(f"{entry.needs} is not installed")
        clock = "process_time" if self.cpu_time else "perf_counter"
        arguments = [f"{__package__}.{entry.function}", study, self._warm_up, output, clock, self.limit_s]
        output.unlink(missing_ok=True)
        ended = self._python("-m", f"{__package__}.worker", *map(str, arguments))
        if not output.exists():
            last_words = ended.stderr.strip().rpartition("\n")[2]
            return Measurement(f"its process ended with status {ended.returncode}: {last_words[:100]}")
        return Measurement(**json.loads(output.read_text(encoding="utf-8")))

    def start_up_seconds(self, *arguments: str) -> float:
        """Of a whole Python process, with its bytecode cached as it is once installed."""
        times = []
        for _ in range(1 + _START_UP_RUNS):
            started = self._outside_clock()
            self._python(*arguments, PYTHONDONTWRITEBYTECODE="").check_returncode()
            times.append(self._outside_clock() - started)
        return statistics.median(times[1:])

    def _outside_clock(self) -> float:
        return sum(os.times()[2:4]) if self.cpu_time else time.perf_counter()

    def _python(self, *arguments: str, **variables: str) -> subprocess.CompletedProcess[str]:
        environment = os.environ | _ONE_THREAD | variables
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, errors="replace")
