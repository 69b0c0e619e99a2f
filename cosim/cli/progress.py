"""Progress on standard error: the library's log, and how far a time series has come."""

import logging
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

_COUNTER_WIDTH = 60
_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_REDRAWS = 0.2


def printable(text: str) -> str:
    """Without the codes that a terminal would obey."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        erase_counter = "\r" + " " * _COUNTER_WIDTH + "\r" if sys.stderr.isatty() else ""
        return erase_counter + "warning: " * (record.levelno == logging.WARNING) + printable(super().format(record))


@contextmanager
def logging_to_stderr(options: Namespace) -> Iterator[None]:
    logger, handler = logging.getLogger("cosim"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines())
    if options.command == "timeseries" and not options.debug:  # a line for each stage of each step would drown it
        handler.addFilter(lambda record: record.levelno > logging.INFO or "timeseries" in record.pathname)
    level = logger.level
    logger.setLevel(logging.DEBUG if options.debug else logging.ERROR if options.quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class StepCounter:
    """Shows the steps done and the time left: in place on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._first: tuple[int, float] | None = None  # a resumed run does not start from zero
        self._next_at = 0.0

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        self._first = self._first or (done, now)
        timed_steps, seconds = done - self._first[0], now - self._first[1]
        if done < total and (now < self._next_at or not timed_steps):
            return
        self._next_at = now + (_SECONDS_BETWEEN_REDRAWS if self._in_place else _SECONDS_BETWEEN_LINES)
        line = f"Step {done:,} of {total:,}"
        if done < total:
            line += f", {timedelta(seconds=round(seconds / timed_steps * (total - done)))} left"
        if self._in_place:
            print(f"\r{line:<{_COUNTER_WIDTH}}", end="\n" * (done == total), file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
