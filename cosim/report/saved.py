"""A result as the report reads it. A part that is missing reads as empty."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cosim.report.words import OBJECTIVES


class Saved:
    def __init__(self, summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        self.summary, self._tables = summary, tables
        self._read: dict[str, pd.DataFrame] = {}

    def part(self, *keys: str) -> Mapping[str, Any]:
        """A nested object of the summary."""
        found = self.summary
        for key in keys:
            found = found.get(key) or {}
        return found

    def items(self, key: str) -> list[Any]:
        """A list of the summary."""
        return list(self.summary.get(key) or [])

    def __contains__(self, table: str) -> bool:
        return table in self._tables

    def table(self, name: str) -> pd.DataFrame:
        if name not in self._read:
            self._read[name] = self._tables[name] if name in self._tables else pd.DataFrame()
        return self._read[name]

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def command(self) -> str:
        return str(self.summary.get("command") or "run")

    @property
    def name(self) -> str:
        return str(self.summary.get("study") or "study")

    @property
    def goal(self) -> str:
        name = self.part("objective").get("name") or "objective"
        return OBJECTIVES.get(name, name)

    @property
    def unit(self) -> str:
        return str(self.part("objective").get("unit") or "")

    @property
    def judged(self) -> str:
        """The replay that gives the verdict."""
        return "live" if self.summary.get("controls") == "live" else "frozen"

    @property
    def voltage_limits(self) -> tuple[float, float] | None:
        limits = self.part("limits")
        low, high = limits.get("min_pu"), limits.get("max_pu")
        return None if low is None or high is None else (low, high)


def has(frame: pd.DataFrame, *columns: str) -> bool:
    """Whether each of the columns is there, with at least one value."""
    return all(column in frame and frame[column].notna().any() for column in columns)


def cases_in(frame: pd.DataFrame, column: str) -> dict[str, str]:
    """The columns that hold a quantity before and after the dispatch, by the case's name."""
    names = {"Base case": f"base_{column}", "With the dispatch": column}
    return {case: name for case, name in names.items() if has(frame, name)}
