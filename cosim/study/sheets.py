"""The rows of a delimited text file or a workbook, before anything is known of their meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from cosim.errors import InputError

MAX_UNPACKED_MB = 1000
_DELIMITERS = (",", ";", "\t", "|", " ")

Row = tuple[int, list[Any]]  # its number in the file, from 1, and its cells


@dataclass(frozen=True)
class Sheet:
    """One way to read a file: a worksheet, or the text split at one delimiter."""

    source: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    ends_abruptly: bool = False  # no line ending after the last row


def text_sheets(text: str, source: str) -> list[Sheet]:
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.I)  # Excel's own hint
    if declared:
        lines[0] = ""

    def split_at(delimiter: str) -> Sheet:
        return Sheet(source, lambda: _text_rows(lines, delimiter, source), delimiter, bool(lines[-1].strip()))

    return [split_at(delimiter) for delimiter in ([declared[1]] if declared else _DELIMITERS)]


def _text_rows(lines: list[str], delimiter: str, source: str) -> Iterator[Row]:
    trimmed = ((line.strip() if delimiter == " " else line) + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num == len(lines) > number and lines[number - 1].count('"') % 2 and "\n" in cells[-1]:
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{source}: row {number}: a quote is never closed, or a cell is too long; mend it") from None


def workbook_sheets(content: bytes, source: str) -> list[Sheet]:
    """The visible worksheets of an xlsx file."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_MB * 10**6:
                raise InputError(f"{source}: a workbook may unpack to {MAX_UNPACKED_MB:,} MB; save the table as CSV")
        written = _cells(content, computed=False)
        formulas = any(_is_formula(cell) for rows in written.values() for row in rows for cell in row)
        computed = _cells(content, computed=True) if formulas else written
    except InputError:
        raise
    except Exception:  # openpyxl reports a damaged file with whatever its parsers raise
        raise InputError(f"{source}: is not an xlsx workbook, or is damaged; save it again as xlsx or CSV") from None

    def sheet(title: str) -> Sheet:
        # A formula that was never computed stays as its text, so that it is not taken for an empty cell.
        rows = [
            [typed if value is None else value for value, typed in zip(*pair, strict=True)]
            for pair in zip(computed[title], written[title], strict=True)
        ]
        return Sheet(f"{source}, sheet {title!r}" if len(written) > 1 else source, lambda: enumerate(rows, 1))

    return [sheet(title) for title in written]


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _cells(content: bytes, computed: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    def value(cell: Any) -> Any:
        return "" if cell.value is None and cell.data_type == "str" else cell.value  # a formula that gave ""

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in visible:
            sheet.reset_dimensions()  # some programs state a wrong size
        return {sheet.title: [list(map(value, row)) for row in sheet.iter_rows()] for sheet in visible}
