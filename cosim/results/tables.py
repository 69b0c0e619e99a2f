"""The tables of a result, built only when they are wanted."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from cosim.results.files import TableFile

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "pd.DataFrame | Callable[[], pd.DataFrame] | Path"


class Tables(Mapping[str, "pd.DataFrame"]):
    """Tables by name. Each is built when it is first read, and every reader gets a copy."""

    def __init__(self, sources: Mapping[str, TableSource]) -> None:
        self.sources = {name: TableFile(it) if isinstance(it, Path) else it for name, it in sources.items()}
        self._built: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._built:
            source = self.sources[name]
            self._built[name] = source() if callable(source) else source
        return self._built[name].copy()

    def __contains__(self, name: object) -> bool:
        return name in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"
