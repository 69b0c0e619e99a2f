"""A user's table once it has been found: its cells as text or numbers, and where each came from."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosim.arrays import Reals
from cosim.errors import InputError
from cosim.study.numerals import EMPTY, decimal_mark, is_ambiguous, parse_number

MAX_PROBLEMS = 20
_INVISIBLE = " \t\n\xa0\u200b\u200e\u200f\u202f\u2060"


@dataclass(frozen=True)
class Table:
    source: str
    cells: dict[str, Sequence[Any] | Reals]  # by column: text, or values that came with a type
    rows: Sequence[int]  # each row's number in the source
    decimal: str | None = None  # as the user stated it
    usual_decimal: str | None = "."  # what 1.234 means when no other number settles it

    @property
    def columns(self) -> list[str]:
        return list(self.cells)

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, index: int, column: str | None = None) -> str:
        """The start of a message about one row or cell."""
        return f"{self.source}: row {self.rows[index]}" + (f", {column}" if column else "")

    def text(self, column: str) -> list[str]:
        """Trimmed text, with dates in ISO form. An empty cell, or a column that is absent, gives ''."""
        return list(map(cell_text, self.cells[column])) if column in self.cells else [""] * len(self)

    def numbers(self, column: str, *, percent: bool = False) -> Reals:
        """Finite numbers; NaN for an empty cell or an absent column. With `percent`, 5 % is 0.05."""
        if column not in self.cells:
            return np.full(len(self), np.nan)
        cells = self.cells[column]
        if (plain := self._plain_numbers(cells)) is not None:
            return plain
        values, problems = np.full(len(self), np.nan), []
        marks = _marks(cells) or self._all_marks
        for index, cell in enumerate(cells):
            try:
                values[index] = self._number(cell, marks, percent)
            except InputError as error:
                problems.append(f"{self.where(index, column)}: {error}")
        if extra := problems[MAX_PROBLEMS:]:
            problems[MAX_PROBLEMS:] = [f"{self.source}: and {len(extra):,} more cells of {column}"]
        if problems:
            raise InputError(*problems)
        return values

    def _plain_numbers(self, cells: Sequence[Any] | Reals) -> Reals | None:
        """The quick way, for a column that needs no judgement."""
        if isinstance(cells, np.ndarray):
            return None if np.isinf(cells).any() else cells.copy()
        try:
            if (self.decimal or self.usual_decimal) != "." or "_" in "".join(cells):
                return None
            values = np.array([cell or "nan" for cell in cells], dtype=float)
        except (TypeError, ValueError):
            return None
        return None if np.isinf(values).any() else values

    @cached_property
    def _all_marks(self) -> set[str]:
        return set().union(*map(_marks, self.cells.values()))

    def _number(self, cell: Any, marks: set[str], percent: bool) -> float:
        if isinstance(cell, float | int) and not isinstance(cell, bool) and not math.isinf(cell):
            return cell
        text = cell_text(cell)
        if text.lower() in EMPTY:
            return math.nan
        mark = self.decimal or decimal_mark(text) or (next(iter(marks)) if len(marks) == 1 else None)
        if mark is None and is_ambiguous(text) and (marks or (self.usual_decimal or "none") not in text):
            whole, decimal = re.sub("[.,]", "", text), re.sub(r"([.,]\d{3})", r"\g<1>0", text)
            raise InputError(
                f"{text!r} is ambiguous: its mark may be decimal or group thousands; write {decimal} or {whole}"
            )
        share = percent and text.endswith("%")
        value = parse_number(text[:-1] if share else text, mark or ".")
        if value is None:
            formula = text.startswith("=")
            remedy = (
                "save the workbook from a spreadsheet, which computes it"
                if formula
                else "write digits alone, with no unit"
            )
            stated = f" with the decimal mark {self.decimal!r}" if self.decimal else ""
            raise InputError(f"{text[:60]!r} is not a number{stated}; {remedy}")
        return value / 100 if share else value


def _marks(cells: Iterable[Any]) -> set[str]:
    texts = {cell_text(cell) for cell in cells if isinstance(cell, str)}
    return set(filter(None, map(decimal_mark, texts)))


def cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        text = cell.strip(_INVISIBLE)
        if text.startswith('="') and text.endswith('"'):  # this and the apostrophe make a spreadsheet keep text
            return text[2:-1].strip()
        return text[1:].removesuffix("'").strip() if text.startswith("'") else text
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    return "" if cell is None else cell.isoformat() if hasattr(cell, "isoformat") else str(cell)
