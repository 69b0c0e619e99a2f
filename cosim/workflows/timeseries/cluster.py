"""Running spans on a Dask cluster. The feeder's files travel to the workers, and the results travel back."""

import logging
import os
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cosim
from cosim.errors import InputError
from cosim.study.schema import with_changes
from cosim.workflows.timeseries.checkpoints import Checkpoints
from cosim.workflows.timeseries.job import Job, Runner, Span

Strand = tuple[deque[Span], Span | None]  # the spans to run, and the finished one that they follow
_CONNECT_S = 10

_log = logging.getLogger("cosim")


@dataclass
class Parcel:
    """A job with its feeder's files. On a worker it keeps the runners, which go when the worker drops it."""

    job: Job
    master: str
    files: dict[str, bytes]
    version: str = cosim.__version__
    _idle: list[Runner] = field(default_factory=list)
    _folder: tempfile.TemporaryDirectory[str] | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def of(cls, job: Job, files: Sequence[Path]) -> "Parcel":
        """Each file keeps its whole path, under the master's folder too, where a script's absolute path is sought."""
        names = {file: Path(*file.parts[1:]).as_posix() for file in files}
        home, contents = Path(names[files[0]]).parent, {names[file]: file.read_bytes() for file in files}
        strays = (file for file in files if files[0].parent not in file.parents)
        contents |= {(home / names[file]).as_posix(): contents[names[file]] for file in strays}
        return cls(job, names[files[0]], contents)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self.job, self.master, self.files, self.version)

    def run(self, span: Span, carry: Any) -> bytes:
        if self.version != cosim.__version__:
            raise InputError(f"A worker has cosim {cosim.__version__}, not {self.version}. Install the same on all.")
        with self._lock:
            behind = [runner for runner in self._idle if runner.next_step <= span.first] or self._idle
            runner = max(behind, key=lambda runner: runner.next_step) if behind else self._new_runner()
            self._idle = [other for other in self._idle if other is not runner]
        packed = runner.run(span, carry)
        with self._lock:
            self._idle.append(runner)
        return packed

    def _new_runner(self) -> Runner:
        if self._folder is None:
            self._folder = tempfile.TemporaryDirectory(prefix="cosim-")
            for name, content in self.files.items():
                path = Path(self._folder.name, name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        study = with_changes(self.job.study, feeder=Path(self._folder.name, self.master))
        return Runner(replace(self.job, study=study), self.job.options.make_solver())


def require_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('Workers need Dask. In a clone of cosim, run: pip install ".[dask]"') from None
    return distributed


@contextmanager
def connected(workers: int | None, scheduler: Any) -> Iterator[Any]:
    """A client of the user's cluster, or of one on this machine that listens on the loopback address alone."""
    distributed = require_dask()
    with ExitStack() as stack:
        if scheduler is None:
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    local_directory=stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)),
                    silence_logs=logging.CRITICAL,
                )
            )
        if not isinstance(scheduler, distributed.Client):
            try:
                scheduler = stack.enter_context(distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(
                    f"scheduler: no Dask scheduler answers at {scheduler} ({error}). "
                    "Start one with `dask scheduler`, and give the address that it prints."
                ) from None
        yield scheduler


def run_on_cluster(
    client: Any, parcel: Parcel, strands: Sequence[Strand], checkpoints: Checkpoints, advance: Callable[[int], None]
) -> None:
    """Only a few spans are under way at a time, so that results do not pile up on the workers."""
    distributed = require_dask()
    # As a task, it is made again if every worker that holds it dies.
    shared = client.submit(_same, parcel, key=f"cosim-job-{os.urandom(8).hex()}")
    waiting, running, finished = deque(strands), {}, distributed.as_completed(loop=client.loop)

    def submit(spans: deque[Span], after: Span | None, worker: Sequence[str] = ()) -> None:
        span, carry = spans.popleft(), after and checkpoints.piece(after).carry
        near = {"workers": list(worker), "allow_other_workers": True} if worker else {}
        future = client.submit(_run, shared, [span.first, span.stop], carry, pure=False, priority=-span.first, **near)
        running[future] = span, spans
        finished.add(future)

    if not client.nthreads():
        _log.warning("The cluster has no workers yet; waiting for one.")
    while waiting or running:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
        for _ in range(min(room, len(waiting))):
            submit(*waiting.popleft())
        future = next(finished)
        span, later = running.pop(future)
        checkpoints.put(span, _result(future, span))
        advance(span.stop - span.first)
        if later:
            submit(later, span, client.who_has([future])[future.key])


def _result(future: Any, span: Span) -> bytes:
    try:
        return bytes(future.result())
    except require_dask().KilledWorker:
        raise RuntimeError(
            f"Steps {span.first + 1} to {span.stop} ended several workers in a row, which may lack memory. "
            "The finished steps are kept: carry on with --resume."
        ) from None


def _same(parcel: Parcel) -> Parcel:
    return parcel


def _run(parcel: Parcel, span: list[int], carry: Any) -> bytes:
    return parcel.run(Span(*span), carry)
