"""Tables as files. What is written comes back the same: names stay text and every digit survives."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from cosim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that starts with one of these; an apostrophe in front keeps it text.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
_TEXT_COLUMNS = [
    "resource",
    "phases",
    "bus",
    "phase",
    "element",
    "case",
    "limit",
    "where",
    "unit",
    "kind",
    "from_bus",
    "to_bus",
    "status",
    "reason",
    "side",
    "area",
]


def escape(text: Any) -> Any:
    return "'" + text if isinstance(text, str) and _FORMULA.match(text) else text


def unescape(text: Any) -> Any:
    return text[1:] if isinstance(text, str) and text.startswith("'") and _FORMULA.match(text) else text


def column_kinds(frame: pd.DataFrame) -> dict[str, str]:
    """What a CSV file cannot say of its columns: the type of each."""
    import pandas as pd

    kinds = {}
    for name, column in frame.items():
        if column.dtype.kind in "fiub":
            kinds[str(name)] = str(column.dtype)
        else:
            found = pd.api.types.infer_dtype(column, skipna=True)
            others = {"floating": "float64", "mixed-integer-float": "float64", "integer": "Int64", "boolean": "boolean"}
            kinds[str(name)] = "time" if found.startswith("datetime") else others.get(found, "text")
    return kinds


def write_csv(frame: pd.DataFrame, file: Path | IO[str], *, header: bool = True) -> None:
    """Write the shortest digits that read back exactly. To stream, pass an open file, and a header only at first."""
    safe = frame.copy(deep=False)
    for name, column in frame.items():
        if column.dtype.kind == "O" and any(escape(text) is not text for text in column.unique()):
            safe[name] = column.map(escape)
    safe.to_csv(file, index=False, header=header, lineterminator="\n")


def read_csv(file: Path | IO[bytes], kinds: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Read a file that `write_csv` wrote. An empty text cell is an empty string."""
    import pandas as pd

    kinds = kinds or dict.fromkeys(_TEXT_COLUMNS, "text")
    texts = [name for name, kind in kinds.items() if kind == "text"]
    types = {name: str if kind in ("text", "time") else kind for name, kind in kinds.items()}
    exact_by_default = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    exactly: dict[str, Any] = {} if exact_by_default else {"float_precision": "round_trip"}
    try:
        frame = pd.read_csv(file, dtype=types, keep_default_na=False, na_values=[""], low_memory=False, **exactly)
    except pd.errors.EmptyDataError:
        return pd.DataFrame()
    for name in frame.columns.intersection(texts):
        column = frame[name].fillna("")
        frame[name] = column.map(unescape) if any(text.startswith("'") for text in column.unique()) else column
    for name in (name for name, kind in kinds.items() if kind == "time" and name in frame):
        frame[name] = _times(frame[name])
    return frame


def _times(texts: pd.Series) -> pd.Series:
    import pandas as pd

    offsets = texts.str.extract(r"([+-]\d\d:\d\d)$")[0]
    return pd.to_datetime(texts, format="ISO8601", utc=offsets.nunique() > 1)


def write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """Write frames that share their columns to one file, holding one at a time."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    writer, last = None, pa.table({})
    try:
        for frame in frames:
            last = pa.Table.from_pandas(frame, preserve_index=False)
            if len(last):  # an empty frame does not know its types
                writer = writer or pq.ParquetWriter(path, last.schema, compression="zstd")
                writer.write_table(last.cast(writer.schema))
    finally:
        if writer:
            writer.close()
    if writer is None:
        pq.write_table(last, path)


class TableFile:
    """A table in a finished CSV or Parquet file, read when it is wanted and copied when it is saved."""

    def __init__(self, path: Path, kinds: Mapping[str, str] | None = None, *, keep_alive: object = None) -> None:
        self.path, self.kinds = path.absolute(), kinds
        self._keep_alive = keep_alive  # such as the TemporaryDirectory that holds the file
        self._stamp = self._current_stamp()

    def __call__(self) -> pd.DataFrame:
        import pandas as pd

        self._check()
        try:
            frame = pd.read_parquet(self.path) if self.path.suffix == ".parquet" else read_csv(self.path, self.kinds)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{self.path}: is damaged ({error}); restore it, or run the study again") from None
        if lost := [name for name in self.kinds or () if name not in frame]:
            raise InputError(f"{self.path}: has lost the columns {', '.join(lost)}; restore it, or run the study again")
        return frame

    def copy_to(self, path: Path) -> None:
        self._check()
        shutil.copy2(self.path, path)  # keeps the stamp, so a result may be saved over its own folder

    def _current_stamp(self) -> tuple[int, int] | None:
        status = self.path.stat() if self.path.is_file() else None
        return status and (status.st_size, status.st_mtime_ns)

    def _check(self) -> None:
        if self._stamp is None or self._current_stamp() != self._stamp:
            raise InputError(f"{self.path}: was replaced or removed after the result was opened; load it again")
