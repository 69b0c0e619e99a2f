"""Writing a results folder."""

import json
from pathlib import Path
from typing import Any

from cosim.results.files import TableFile, column_kinds, write_csv, write_parquet
from cosim.results.folder import MANIFEST, SCRIPT, SUMMARY, files_in, replacing
from cosim.results.tables import Tables

PARQUET_FROM_ROWS = 100_000  # for the tables of a time series, other than timeseries.csv


def as_json(content: object) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def save(summary: dict[str, Any], tables: Tables, script: str | None, folder: Path, report: bool) -> Path:
    with replacing(folder) as new:
        _write_text(new / SUMMARY, as_json(summary))
        if script is not None:
            _write_text(new / SCRIPT, script)
        index = {name: _write_table(tables, name, new) for name in tables}
        if report:
            from cosim.report import write_report

            write_report(summary, tables, new)
        # A report can be added later, and must not then look like a stranger's file.
        files = sorted({*files_in(new), "report.html"})
        _write_text(new / MANIFEST, as_json({"format": summary["format"], "files": files, "tables": index}))
    return folder


def _write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", newline="\n")


def _write_table(tables: Tables, name: str, folder: Path) -> dict[str, Any]:
    """Write one table, and return its entry in the manifest."""
    source = tables.sources[name]
    if isinstance(source, TableFile):
        source.copy_to(folder / (name + source.path.suffix))
        return {"file": name + source.path.suffix, "columns": source.kinds}
    frame = tables[name]
    if name != "timeseries" and "time" in frame and len(frame) >= PARQUET_FROM_ROWS:
        write_parquet([frame], folder / f"{name}.parquet")
        return {"file": f"{name}.parquet", "columns": None}
    write_csv(frame, folder / f"{name}.csv")
    return {"file": f"{name}.csv", "columns": column_kinds(frame), "rows": len(frame)}
