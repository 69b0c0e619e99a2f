"""What every contender is given, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


class Declined(Exception):
    """A peer cannot state the problem, or found no answer. The message says why."""


@dataclass(frozen=True)
class Answer:
    setpoints: Sequence[Any] | None  # rows of setpoints.csv; None from a contender that does not dispatch
    gap_percent: float | None = None  # proven
    note: str = ""


# A contender takes a study, does what is not timed, and returns the job that is.
Job = Callable[[], Answer]
Contender = Callable[[Path], Job]
