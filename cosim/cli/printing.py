"""Answers as a person reads them in a terminal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from cosim.results import Result

_MAX_ROWS = 16
_MAX_NOTES = 8
_VERDICTS = {
    "optimal": "every limit holds in OpenDSS",
    "feasible": "every limit holds in OpenDSS",
    "infeasible": "it is proven that no dispatch meets the limits",
    "failed": "no dispatch was found, and none was ruled out",
    "pass": "every limit holds in OpenDSS",
    "fail": "a limit is broken in OpenDSS",
}
_CASES = {"base": "base case", "frozen": "dispatch", "live": "controls live"}
_FIGURES = {
    "import_kw": "import, kW",
    "losses_kw": "losses, kW",
    "v_min_pu": "lowest voltage, pu",
    "v_max_pu": "highest voltage, pu",
    "max_unbalance": "worst unbalance",
    "max_loading": "worst loading",
    "violations": "limits broken",
    "import_kwh": "import, kWh",
    "losses_kwh": "losses, kWh",
    "shed_kwh": "shed, kWh",
    "curtailed_kwh": "curtailed, kWh",
    "hours_in_violation": "hours in violation",
    "tap_operations": "tap operations",
    "bank_operations": "bank operations",
}


def print_result(result: Result, folder: Path, out: TextIO) -> None:
    summary, page = result.summary, _Page(out)
    page.verdict(f"{summary.get('study', 'study')}: {result.status}", _verdict(summary), result.ok)
    page.lines(*_objective(summary), *_solver(summary), summary.get("reason"))
    page.cases(summary.get("cases") or summary.get("totals") or {})
    page.table("Limits that conflict, and how far each must give", summary.get("conflicts") or [])
    if "period" not in summary:  # the tables of a time series are too long to show
        _tables(result, page)
    page.notes("Outside its own range", summary.get("out_of_range"))
    page.notes("Not modelled exactly", summary.get("not_modelled"))
    page.notes("Warnings", summary.get("warnings"))
    report = folder / "report.html"
    page.lines("", f"Results: {folder}", f"Report:  {report}" if report.exists() else None)


def _verdict(summary: dict[str, Any]) -> str:
    if counts := summary.get("period", {}).get("statuses"):
        return f"{summary['period']['steps']:,} steps, " + ", ".join(f"{n:,} {name}" for name, n in counts.items() if n)
    gap = (summary.get("objective") or {}).get("gap_percent")
    if summary["status"] in ("optimal", "feasible") and gap is not None:
        return f"{_VERDICTS[summary['status']]}, and no dispatch is more than {_rounded_up(gap)} % better"
    return _VERDICTS.get(summary["status"], "")


def _rounded_up(percent: float) -> str:
    """A proven gap must not be printed smaller than it is."""
    step = 10 ** (math.floor(math.log10(max(percent, 1e-4))) - 1)
    return f"{math.ceil(max(percent, 1e-4) / step) * step:g}"


def _objective(summary: dict[str, Any]) -> list[str]:
    objective = summary.get("objective") or {}
    labels = {"base": "base case", "validated": "validated", "lower_bound": "lower bound"}
    parts = [f"{label} {objective[key]:.6g}" for key, label in labels.items() if objective.get(key) is not None]
    lines = [f"Objective ({objective['name']}, {objective.get('unit')}): {', '.join(parts)}"] if parts else []
    if objective.get("validated") is not None and objective.get("lower_bound_reason"):
        lines.append(f"No lower bound: {objective['lower_bound_reason']}")
    if (relaxed := summary.get("relaxation") or {}).get("voltage_error_pu") is not None:
        lines.append(f"Relaxation: its voltages are within {relaxed['voltage_error_pu']:.1e} pu of OpenDSS's")
    if (trip := summary.get("generator_trip") or {}).get("max_step_pu"):
        lines.append(f"If the generators trip: a voltage step of {trip['max_step_pu']:.4f} pu at {trip['where']}")
    return lines


def _solver(summary: dict[str, Any]) -> list[str]:
    solver, seconds = summary.get("solver") or {}, (summary.get("seconds") or {}).get("total")
    if not solver.get("iterations"):
        return []
    atoms = f" on {solver['atoms']:,} atoms" if (solver.get("atoms") or 0) > 1 else ""
    ending = "converged in" if solver.get("converged") else "did not converge in"
    whole = f"; {seconds:.1f} s in all" if seconds is not None else ""
    return [f"Solver: {solver['name']}{atoms} {ending} {solver['iterations']:,} iterations{whole}"]


def _tables(result: Result, page: "_Page") -> None:
    def rows(frame: Any, columns: str) -> list[dict[str, Any]]:
        return list(frame[[name for name in columns.split() if name in frame]].to_dict("records"))

    if "envelopes" in result.tables:
        page.table("Envelopes", rows(result.envelopes, "time resource phases p_min_kw p_max_kw q_kvar"))
    elif result.setpoints is not None and result.summary.get("command") != "validate":
        page.table("Setpoints", rows(result.setpoints, "resource phases p_kw q_kvar shed_kw tap step"))
    if "violations" in result.tables and result.status == "fail":
        broken = result.violations.query("case != 'base'").sort_values(["case", "excess"], ascending=[True, False])
        page.table("Broken limits", rows(broken, "case limit where phase value bound excess unit in_base"))


def print_findings(findings: dict[str, Any], out: TextIO) -> None:
    page, error_pu = _Page(out), findings["model_error_pu"]
    match = "cannot be solved" if error_pu is None else f"is within {error_pu:.1e} pu of OpenDSS"
    page.verdict(
        f"{findings['study']}: {'ok' if findings['ok'] else 'not exact'}", f"the model {match}", findings["ok"]
    )
    feeder = findings["feeder"]
    page.lines(f"Feeder: {feeder['file']}", f"{feeder['frequency_hz']:g} Hz; {_counted(feeder['counts'])}")
    page.lines("Voltage levels, kV between phases: " + ", ".join(f"{kv:g}" for kv in feeder["voltage_levels_kv"]))
    limits = findings["limits"]
    page.lines(
        "", f"Study: minimize {findings['minimize']}, within {limits['min_pu']:.4g} to {limits['max_pu']:.4g} pu"
    )
    page.lines(f"To dispatch: {_counted(findings['resources']) or 'nothing'}")
    page.cases({"base": findings["base"]})
    page.table("Limits that the base case breaks", findings["base_violations"])
    page.notes("Not modelled exactly", findings["not_modelled"])
    page.notes("Warnings", findings["warnings"])


def _counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items() if count)


def _cell(key: str, value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if key in ("max_loading", "max_unbalance"):
        return f"{100 * value:.2f} %"
    if key.endswith(("_kw", "_kvar", "_kwh")):
        return f"{value:z,.2f}"
    return f"{value:.4f}" if key.endswith("_pu") else f"{value:z.5g}"


class _Page:
    """Users' names are printed as text: never as markup, and never as terminal codes."""

    def __init__(self, out: TextIO) -> None:
        self._console = Console(file=out, highlight=False, soft_wrap=True, width=None if out.isatty() else 200)

    @staticmethod
    def _text(text: str, style: str = "") -> Text:
        return Text("".join(letter if letter.isprintable() else " " for letter in text), style)

    def verdict(self, head: str, meaning: str, good: bool) -> None:
        self._console.print(self._text(head, "bold green" if good else "bold red") + self._text(f" - {meaning}."))

    def lines(self, *lines: str | None) -> None:
        for line in lines:
            if line is not None:
                self._console.print(self._text(line))

    def notes(self, title: str, notes: Sequence[str] | None) -> None:
        if notes:
            self._console.print(self._text(""), self._text(title, "bold yellow"), sep="\n")
            self.lines(*(f"  - {note}" for note in notes[:_MAX_NOTES]), _more(len(notes) - _MAX_NOTES))

    def cases(self, cases: Mapping[str, Mapping[str, Any] | None]) -> None:
        present = {label: figures for case, label in _CASES.items() if (figures := cases.get(case))}
        rows = [[label, *(_cell(key, case.get(key)) for case in present.values())] for key, label in _FIGURES.items()]
        if present:
            self.lines("")
            self._grid(["", *present], [row for row in rows if any(row[1:])], [False] + [True] * len(present))

    def table(self, title: str, rows: Sequence[Mapping[str, Any]]) -> None:
        if not rows:
            return
        shown = rows[:_MAX_ROWS]
        keys = [key for key in rows[0] if any(_cell(key, row[key]) for row in shown)]
        self._console.print(self._text(""), self._text(title, "bold"), sep="\n")
        numeric = [isinstance(rows[0][key], float) for key in keys]
        self._grid(keys, [[_cell(key, row[key]) for key in keys] for row in shown], numeric)
        self.lines(_more(len(rows) - _MAX_ROWS))

    def _grid(self, heads: list[str], rows: Iterable[list[str]], numeric: list[bool]) -> None:
        table = Table(box=None, header_style="dim", pad_edge=False)
        for head, right in zip(heads, numeric, strict=True):
            table.add_column(head, justify="right" if right else "left", overflow="fold")
        for row in rows:
            table.add_row(*map(self._text, row))
        self._console.print(Padding.indent(table, 2), soft_wrap=False)


def _more(count: int) -> str | None:
    return f"  and {count:,} more" if count > 0 else None
