"""The measurements as Markdown, and their place in the manual."""

import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path

from validation.benchmark.running import CONTENDERS, Measurement

Results = Mapping[str, Measurement]  # by contender
_PEERS = ("ipopt", "distopf", "blackbox")
_PACKAGES = ("numpy", "scipy", "opendssdirect.py", "casadi", "distopf", "cvxpy")
_NONE = "–"


def peers(by_study: Mapping[str, Results]) -> str:
    others = [name for name in (*_PEERS, "cosim-1", "opendss") if any(name in row for row in by_study.values())]
    ratios = _table(
        ["study", "nodes", "cosim, first bound (s)", *(CONTENDERS[name].title for name in others)],
        (
            [study, _nodes(row), _seconds(row.get("cosim")), *(_ratio(row, name) for name in others)]
            for study, row in by_study.items()
        ),
    )
    details = _table(
        ["study", "contender", "time (s)", "peak MB", "objective", "limits broken", "proven gap", "note"],
        (_detail(study, name, found) for study, row in by_study.items() for name, found in row.items()),
    )
    return "\n\n".join(
        [
            "Each contender's time as a multiple of cosim's to its first bound. Above 1, cosim is the faster.",
            ratios,
            _wins(by_study),
            "The objective and the limits are measured in OpenDSS. The single solve shows the base case.",
            details,
        ]
    )


def growth(by_size: Mapping[int, Results]) -> str:
    rows = list(by_size.values())
    names = list(rows[0])
    header = [f"{CONTENDERS[name].title} ({unit})" for name in names for unit in ("s", "MB")]
    lines = [
        [_nodes(row), *(cell for name in names for cell in (_seconds(row[name]), _number(row[name].peak_mb, ",.0f")))]
        for row in rows
    ]
    lines.append(["growth", *(cell for name in names for cell in _growth(rows[0][name], rows[-1][name]))])
    notes = [
        f"At {size:,} nodes, {CONTENDERS[name].title}: {found.note}."
        for size, row in by_size.items()
        for name, found in row.items()
        if found.note
    ]
    explanation = "In brackets, the growth of the memory beyond what the libraries take."
    return "\n\n".join([_table(["nodes", *header], lines), " ".join([explanation, *notes])])


def start_up(help_seconds: float, cvxpy_seconds: float) -> str:
    row = [f"{help_seconds:.3f}", f"{cvxpy_seconds:.3f}", f"{help_seconds / cvxpy_seconds:.2f}"]
    return _table(["`cosim --help` (s)", "`import cvxpy` (s)", "ratio"], [row])


def conditions(cpu_time: bool) -> str:
    installed = {found.name.lower(): found.version for found in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    machine = f"{_processor()}, {os.cpu_count()} cores, {platform.system()}"
    return f"{'CPU' if cpu_time else 'Wall'} time on {machine}; Python {platform.python_version()}, {versions}."


def rewrite(page: Path, part: str, text: str) -> None:
    """Replaces what stands between the part's two markers."""
    opening, closing = f"<!-- {part} -->", f"<!-- /{part} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{page} lacks the markers {opening} and {closing}")
    page.write_text(f"{before}{opening}\n{text}\n{closing}{after}", encoding="utf-8", newline="\n")


def _wins(by_study: Mapping[str, Results]) -> str:
    faster, leaner = _ahead(by_study, "seconds"), _ahead(by_study, "peak_mb")
    return f"Peers that are faster than cosim: {faster}. Peers that take less memory: {leaner}."


def _ahead(by_study: Mapping[str, Results], figure: str) -> str:
    def is_ahead(peer: Measurement | None, ours: Measurement | None) -> bool:
        if not (peer and peer.answered and ours):
            return False
        return not ours.answered or getattr(peer, figure) < getattr(ours, figure)

    wins = {
        name: [key for key, row in by_study.items() if is_ahead(row.get(name), row.get("cosim"))] for name in _PEERS
    }
    listed = (
        f"{CONTENDERS[name].title} on {'every study' if len(studies) == len(by_study) > 1 else ', '.join(studies)}"
        for name, studies in wins.items()
        if studies
    )
    return "; ".join(listed) or "none"


def _detail(study: str, name: str, found: Measurement) -> list[str]:
    broken = f"{found.violations:,}" + (f", by up to {found.worst_excess:.1g}" if found.worst_excess else "")
    return [
        study,
        CONTENDERS[name].title,
        _seconds(found),
        _number(found.peak_mb, ",.0f"),
        _number(found.objective, ".7g"),
        broken if found.answered else _NONE,
        _NONE if found.gap_percent is None else f"{found.gap_percent:.3g} %",
        found.note,
    ]


def _growth(first: Measurement, last: Measurement) -> tuple[str, str]:
    if not (first.answered and last.answered):
        return _NONE, _NONE
    own_first, own_last = (found.peak_mb - found.idle_mb for found in (first, last))
    own = f" ({own_last / own_first:.1f} ×)" if own_first >= 1 else ""
    return f"{last.seconds / first.seconds:.1f} ×", f"{last.peak_mb / first.peak_mb:.1f} ×{own}"


def _ratio(row: Results, name: str) -> str:
    ours, other = row.get("cosim"), row.get(name)
    if not (ours and ours.answered and other and other.seconds):
        return _NONE
    ratio = other.seconds / ours.seconds
    return ("over " if other.stopped else "") + f"{ratio:.{2 if ratio < 10 else 1}f}"


def _seconds(found: Measurement | None) -> str:
    if found is None or found.seconds is None:
        return _NONE
    return ("over " if found.stopped else "") + f"{found.seconds:.3g}"


def _nodes(row: Results) -> str:
    return _number(next((found.nodes for found in row.values() if found.nodes), None), ",")


def _number(value: float | None, form: str) -> str:
    return _NONE if value is None else format(value, form)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*:\s*(.+)", listing.read_text()) if listing.exists() else None
    return named[1] if named else platform.processor() or platform.machine()
