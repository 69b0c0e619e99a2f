"""The one reader of users' tables: CSV and its kin, xlsx, Parquet or a DataFrame."""

from __future__ import annotations

import io
import itertools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.errors import InputError
from cosim.study.cells import MAX_PROBLEMS, Table, cell_text
from cosim.study.sheets import Row, Sheet, text_sheets, workbook_sheets
from cosim.study.text import decode, read_bytes

if TYPE_CHECKING:
    import pandas as pd

MAX_TABLE_MB = 200
_HEADER_WITHIN = 100  # rows

IsHeader = Callable[[list[str]], bool]


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    is_header: IsHeader,
    expected: str,
    *,
    known: Iterable[str] = (),
    decimal: str | None = None,
    index: str = "",
) -> Table:
    """Find the table in a file. `is_header` gets a row's cells in lower case; `expected` words that for the user.

    A heading that differs from a `known` one only in its punctuation, as `P (kW)` does from `p_kw`, is taken for it.
    A first column with no heading, as pandas writes its index, is kept under the name `index` if one is given.
    """
    heading = _Heading(is_header, expected, {_letters(name): name for name in known})
    if hasattr(source, "columns"):
        return _from_frame(source, "the DataFrame", heading, decimal)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a file name or a DataFrame, not {type(source).__name__}")
    name = os.fspath(source)
    content = read_bytes(Path(name), MAX_TABLE_MB, "a table")
    if content.startswith(b"PAR1"):
        return _from_frame(_parquet(content, name), name, heading, decimal)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: is an old (.xls) or password-protected workbook; save it as plain xlsx or CSV")
    sheets = (
        workbook_sheets(content, name)
        if content.startswith(b"PK\x03\x04")
        else text_sheets(decode(content, name), name)
    )
    return _from_sheet(*heading.find(sheets, name), heading, decimal, index)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


@dataclass(frozen=True)
class _Heading:
    accepts: IsHeader
    expected: str
    known: dict[str, str]

    def keys(self, cells: Iterable[Any]) -> list[str]:
        names = (" ".join(unicodedata.normalize("NFKC", cell_text(cell)).lower().split()) for cell in cells)
        return [self.known.get(_letters(name), name) for name in names]

    def find(self, sheets: list[Sheet], source: str) -> tuple[Sheet, Row]:
        """The widest row that passes for a header: a title that happens to pass is narrower."""
        heads = [(sheet, _head(sheet)) for sheet in sheets]
        found = [
            (sheet, (n, keys)) for sheet, head in heads for n, cells in head if self.accepts(keys := self.keys(cells))
        ]
        if not found:
            rows = [cells for _, head in heads for _, cells in head[:5]]
            raise self.missing(source, max(rows, key=lambda cells: sum(map(bool, cells)), default=[]))
        if len(places := dict.fromkeys(sheet.source for sheet, _ in found)) > 1:
            raise InputError(f"{' and '.join(places)} each hold such a table; keep one, or hide the others")
        return max(found, key=lambda item: (item[0].delimiter != " ", sum(map(bool, item[1][1]))))

    def missing(self, source: str, cells: Iterable[Any]) -> InputError:
        seen = ", ".join(filter(None, map(cell_text, cells)))[:200]
        found = f"the likeliest row reads {seen!r}" if seen else "it is empty"
        return InputError(f"{source}: no header row was found: {found}. Expected {self.expected.rstrip('.')}.")


def _head(sheet: Sheet) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(itertools.islice((row for row in sheet.rows() if any(map(cell_text, row[1]))), _HEADER_WITHIN))
    except InputError:
        if not rows:
            raise
    return rows


def _from_sheet(sheet: Sheet, header: Row, heading: _Heading, decimal: str | None, index: str) -> Table:
    start, keys = header
    body = [row for row in sheet.rows() if row[0] > start and _is_data(row[1], keys, heading)]
    if body and _are_units(body[0][1], keys):
        del body[0]
    if sheet.delimiter:
        _check_widths(sheet, keys, body)
    columns = itertools.zip_longest(*(cells for _, cells in body), fillvalue="")
    cells = itertools.chain(columns, itertools.repeat(("",) * len(body)))
    usual = None if sheet.delimiter in (";", "\t") else "."
    named = _named([keys[0] or index, *keys[1:]], cells, f"{sheet.source}: row {start}")
    return Table(sheet.source, named, [n for n, _ in body], decimal, usual)


def _is_data(cells: list[Any], keys: list[str], heading: _Heading) -> bool:
    """Not a blank row, a comment, a ruled line, or the header again."""
    first = next(filter(None, map(cell_text, cells)), "")
    if not first or re.match(r"```|#(?!N/A|[A-Z/0]+[!?])", first):
        return False
    if "---" in first and not re.search(r"\w", "".join(map(cell_text, cells))):
        return False
    return _letters(first.lower()) != _letters(next(filter(None, keys), "")) or heading.keys(cells) != keys


def _are_units(cells: list[Any], keys: list[str]) -> bool:
    """A row under the header that only repeats its units. Any other unit is left to be refused as a number."""
    units = [_letters(text.lower()) for text in map(cell_text, cells)]
    return all(not unit or key.endswith(f"_{unit}") for unit, key in zip(units, keys, strict=False))


def _check_widths(sheet: Sheet, keys: list[str], body: list[Row]) -> None:
    """A row with too many cells has been split in the wrong place, and its numbers would land in the wrong columns."""
    widths = Counter(len(cells) for _, cells in body)
    named = max(index for index, key in enumerate(keys, 1) if key)
    strict = sheet.delimiter == "," and len(widths) > 1
    cause = "a decimal comma? Put such numbers in quotes" if sheet.delimiter == "," else "a column with no heading?"
    problems = [
        f"{sheet.source}: row {number} has {len(cells)} cells, but the header has {named}; is there {cause}"
        for number, cells in body
        if any(map(cell_text, cells[len(keys) :])) or (strict and len(cells) > len(keys))
    ]
    cut = body[-1:] if sheet.ends_abruptly and len(body) > 2 and widths[len(keys)] == len(body) - 1 else []
    problems += [
        f"{sheet.source}: row {number} has only {len(cells)} of {named} cells; complete it, with a delimiter for each"
        for number, cells in (body if sheet.delimiter == " " else cut)
        if len(cells) < named
    ]
    if problems:
        raise InputError(*problems[:MAX_PROBLEMS])


def _named(keys: list[str], columns: Iterable[Any], where: str) -> dict[str, Any]:
    """Columns with no heading, such as row numbers, are left out."""
    if doubled := [key for key, count in Counter(keys).items() if key and count > 1]:
        raise InputError(*(f"{where}: the column {key!r} is there twice; remove or rename one" for key in doubled))
    return {key: column for key, column in zip(keys, columns, strict=False) if key}


def _parquet(content: bytes, source: str) -> pd.DataFrame:
    import pandas as pd
    import pyarrow

    try:
        return pd.read_parquet(io.BytesIO(content))
    except (OSError, pyarrow.ArrowException):
        raise InputError(f"{source}: is a damaged Parquet file; write it again") from None


def _from_frame(frame: Any, source: str, heading: _Heading, decimal: str | None) -> Table:
    if frame.index.dtype.kind == "M" and frame.index.name is None and "time" not in heading.keys(frame.columns):
        frame = frame.rename_axis("time")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    keys = heading.keys(frame.columns)
    if not heading.accepts(keys):
        raise heading.missing(source, keys)
    filled = ~(frame.isna() | frame.isin([""])).all(axis=1).to_numpy()
    columns = (
        column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "fiu"
        else column.astype(object).where(column.notna(), None).tolist()
        for _, column in frame[filled].items()
    )
    return Table(source, _named(keys, columns, source), (np.flatnonzero(filled) + 1).tolist(), decimal)
