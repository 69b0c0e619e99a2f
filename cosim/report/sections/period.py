"""A period: its voltages, its dispatch, its energy and its proof, step by step."""

from collections.abc import Sequence
from functools import cached_property, partial

import pandas as pd

from cosim.arrays import Reals
from cosim.report.blocks import Chart, Column, Section, Table, Text, listed, section, side_by_side
from cosim.report.charts import over_time
from cosim.report.charts.canvas import AMBER, BLUE, GREEN, GREY, SERIES
from cosim.report.charts.over_time import Panel, Timeline, Trace
from cosim.report.saved import Saved, has
from cosim.report.sections import feeder
from cosim.report.sections.limits import CASES
from cosim.report.sections.verdict import TONES
from cosim.report.words import count, number, percent, power, proven_bound, proven_gap, pu, sentence, whole, yes_no

TOTALS = {
    "import_kwh": Column("Imported, kWh", power),
    "export_kwh": Column("Exported, kWh", power),
    "losses_kwh": Column("Lost, kWh", power),
    "shed_kwh": Column("Shed, kWh", power),
    "curtailed_kwh": Column("Curtailed, kWh", power),
    "peak_import_kw": Column("Peak import, kW", power),
    **{key: feeder.FIGURES[key] for key in ("v_min_pu", "v_max_pu", "max_loading")},
    "hours_in_violation": Column("Hours in violation", number),
    "tap_operations": Column("Tap operations", whole),
    "bank_operations": Column("Bank operations", whole),
}
_PREFIXES = {"Base case": ("base_", GREY), "With the dispatch": ("", BLUE)}
_MOST_BATTERIES = 4  # drawn one by one


class Steps:
    """A table with a row for each step, as figures."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.frame)

    def trace(self, name: str, colour: str, column: str, how: str = "mean", zero_too: bool = True) -> list[Trace]:
        """None if the column is empty."""
        if not has(self.frame, column) or not (zero_too or (self.frame[column].abs() > 1e-6).any()):
            return []
        return [Trace(name, colour, self.timeline.binned(self.frame[column], how))]

    def compared(self, column: str, how: str = "mean") -> list[Trace]:
        return [
            it for name, (start, colour) in _PREFIXES.items() for it in self.trace(name, colour, start + column, how)
        ]

    def voltage_band(self, name: str, colour: str, prefix: str = "") -> list[Trace]:
        low, high = self.trace(name, colour, f"{prefix}v_min_pu", "min"), self.trace("", "", f"{prefix}v_max_pu", "max")
        return [low[0]._replace(upper=high[0].values)] if low and high else []

    def chart(self, name: str, caption: str, panels: Sequence[Panel], binned: str = "their mean") -> Chart | None:
        """`binned` says what is drawn of several steps."""
        if not (panels := [panel for panel in panels if panel.traces]):
            return None
        if (together := self.timeline.steps_per_bin) > 1:
            caption += f" Steps are drawn {together:,} at a time, by {binned}."
        return Chart(name, caption, partial(over_time.strips, self.timeline, panels, self._lost))

    @property
    def _lost(self) -> Reals | None:
        return (
            self.timeline.binned(self.frame["status"].isin(["infeasible", "failed"]))
            if "status" in self.frame
            else None
        )


def bad_steps(steps: Steps, file: str) -> Section:
    bad = steps.frame[~steps.frame["status"].isin(list(TONES))] if has(steps.frame, "status") else pd.DataFrame()
    columns = {"time": time_column(bad), "status": Column("Status"), "reason": Column("Why")}
    return section("What is wrong", listed("Steps with no good answer", bad, columns, file, 12))


def time_column(frame: pd.DataFrame) -> Column:
    return Column("Hour", number) if "time" in frame and frame["time"].dtype.kind in "fi" else Column("Time")


def voltages(saved: Saved, steps: Steps) -> Section:
    limits, cells = saved.voltage_limits, saved.table("heatmap")
    bands = [band for name, (prefix, colour) in _PREFIXES.items() for band in steps.voltage_band(name, colour, prefix)]
    caption = "From the lowest to the highest of the voltages that the limits apply to, at each step."
    band = steps.chart(
        "voltage-band", caption, [Panel("Voltage, pu", bands, limits or (), "voltage")], "their extremes"
    )
    heat = None
    if cases := {name: prefix for name, (prefix, _) in _PREFIXES.items() if has(cells, f"{prefix}v_min_pu")}:
        caption = (
            "Voltage by place and time, with the buses nearest the source at the top. Each cell shows its voltage "
            "that is nearest to a limit; the darkest are beyond one."
        )
        heat = Chart("heat-map", caption, partial(over_time.heat_map, steps.timeline, cells, cases, limits))
    return section("Voltages", band, heat, _map(saved), _worst_places(saved))


def _map(saved: Saved) -> Chart | None:
    extremes = saved.table("extremes")
    by_bus = {
        name: extremes.set_index("bus")[[f"{prefix}v_min_pu", f"{prefix}v_max_pu"]].stack().droplevel(1)
        for name, (prefix, _) in _PREFIXES.items()
        if has(extremes, f"{prefix}v_min_pu")
    }
    return feeder.voltage_map(saved, by_bus, pd.Series(dtype=object), "its voltage that came nearest to a limit")


def _worst_places(saved: Saved) -> Table | None:
    extremes, hours = saved.table("extremes"), ["hours_outside", "base_hours_outside"]
    if not set(hours) <= set(extremes):
        return None
    columns = {
        "bus": Column("Bus"),
        "phase": Column("Phase"),
        "base_v_min_pu": Column("Lowest before", pu),
        "base_v_max_pu": Column("Highest before", pu),
        "base_hours_outside": Column("Hours outside before", number),
        "v_min_pu": Column("Lowest after", pu),
        "v_max_pu": Column("Highest after", pu),
        "hours_outside": Column("Hours outside after", number),
    }
    outside = extremes[(extremes[hours] > 0).any(axis=1)].sort_values(hours, ascending=False)
    return listed("Where voltages leave the limits, pu", outside, columns, "extremes.csv", 10)


def totals(saved: Saved, steps: Steps) -> Section:
    cases = {name: saved.part("cases", case) for case, name in CASES.items() if saved.part("cases", case)}
    without = saved.part("period").get("steps_without_dispatch")
    panels = [
        Panel("Import, kW", steps.compared("import_kw")),
        Panel("Losses, kW", steps.compared("losses_kw"), (), "from zero"),
    ]
    return section(
        "Energy, before and after",
        Text("The base case is the feeder as it runs by itself, with its controls live from step to step."),
        side_by_side("", cases, TOTALS),
        Text(
            f"At {count(without, 'step')} there is no dispatch. In totals and maps, the base case stands in there.",
            "caution",
        )
        if without
        else None,
        steps.chart("energy", "Power from the source, and lost in lines and transformers.", panels),
    )


def dispatch(saved: Saved, steps: Steps) -> Section:
    kinds = {"generation_kw": "Generation", "storage_kw": "Storage", "shed_kw": "Shed", "curtailed_kw": "Curtailed"}
    real = [
        trace
        for (column, name), colour in zip(kinds.items(), (AMBER, GREEN, SERIES[3], GREY), strict=True)
        for trace in steps.trace(name, colour, column, zero_too=False)
    ]
    varies = has(steps.frame, "price_per_kwh") and steps.frame["price_per_kwh"].nunique() > 1
    panels = [
        Panel("Real power, kW" if len(real) != 1 else f"{real[0].name}, kW", real),
        Panel("State of charge, %", _charge(saved, steps), (), "from zero"),
        Panel("Reactive power, kvar", steps.trace("", BLUE, "reactive_kvar", zero_too=False)),
        Panel("Price per kWh", steps.trace("", BLUE, "price_per_kwh") if varies else [], (), "from zero"),
    ]
    columns = {
        "resource": Column("Battery"),
        "kwh": Column("kWh", number),
        "charged_kwh": Column("Charged, kWh", power),
        "discharged_kwh": Column("Discharged, kWh", power),
        "cycles": Column("Cycles", power),
        **{f"{key}_soc": Column(name, percent) for key, name in (("initial", "At the start"), ("final", "At the end"))},
        **{f"{key}_soc": Column(name, percent) for key, name in (("min", "Lowest"), ("max", "Highest"))},
    }
    return section(
        "Dispatch",
        steps.chart("dispatch", "Totals over the dispatched resources. Positive power is into the grid.", panels),
        listed("Storage", pd.DataFrame(saved.items("storage")), columns, "summary.json"),
    )


def _charge(saved: Saved, steps: Steps) -> list[Trace]:
    batteries = len(saved.items("storage"))
    if "storage" not in saved or not batteries or steps.frame.empty:
        return []
    if batteries > _MOST_BATTERIES:
        groups = {f"{batteries:,} batteries": saved.numbers("storage", ["hour", "soc"])}
    else:
        groups = {str(name): iter([rows]) for name, rows in saved.table("storage").groupby("resource", sort=False)}
    traces = []
    for (name, parts), colour in zip(groups.items(), SERIES, strict=False):
        low, high = steps.timeline.spread(parts, "soc")
        single = batteries <= _MOST_BATTERIES and steps.timeline.steps_per_bin == 1
        traces.append(Trace(name, colour, 100 * low, None if single else 100 * high))
    return traces


def operations(steps: Steps) -> Section:
    counted = {"Tap operations so far": "tap_operations", "Bank operations so far": "bank_operations"}
    panels = [Panel("Limits broken", _nonzero(steps.compared("violations", "max")), (), "count")]
    for name, column in counted.items():
        running = [it._replace(values=it.values.cumsum()) for it in steps.compared(column, "sum")]
        panels.append(Panel(name, _nonzero(running), (), "count"))
    loading = [it._replace(values=100 * it.values) for it in steps.compared("max_loading", "max")]
    panels.append(Panel("Worst loading, % of rating", loading))
    caption = "Broken limits, wear on taps and banks, and the most loaded element. What is zero throughout is left out."
    return section("Limits and operations", steps.chart("operations", caption, panels, "their highest"))


def _nonzero(traces: list[Trace]) -> list[Trace]:
    return traces if any((trace.values > 0).any() for trace in traces) else []


def proof(saved: Saved, steps: Steps) -> Section:
    objective = saved.part("objective")
    panels = [
        Panel(f"{saved.goal.capitalize()}, {objective.get('step_unit') or saved.unit}", steps.compared("objective")),
        Panel("Proven gap, %", steps.trace("", GREEN, "gap_percent", "max"), (), "from zero"),
    ]
    meaning, whole_period = saved.part("period").get("bound_meaning"), ""
    if objective.get("lower_bound") is None and objective.get("lower_bound_reason"):
        whole_period = f"There is no lower bound for the whole period: {objective['lower_bound_reason'].rstrip('.')}."
    elif objective.get("gap_percent") is not None:
        whole_period = (
            f"Over the whole period the lower bound is {proven_bound(objective['lower_bound'])} {saved.unit}, and the "
            f"dispatch gives {number(objective['validated'])}: a gap of at most {proven_gap(objective['gap_percent'])}."
        )
    caption = "The objective at each step, as OpenDSS measures it" + (
        ", and the proven gap." if panels[1].traces else "."
    )
    return section(
        "How close to the best" if panels[1].traces else "The objective",
        Text(whole_period) if whole_period else None,
        Text(f"What a bound means here: {meaning[0].lower()}{meaning[1:]}") if meaning and panels[1].traces else None,
        steps.chart("gap", caption, panels, "their mean objective and their largest gap"),
    )


def en50160(saved: Saved) -> Section:
    test = saved.part("en50160")
    if not test.get("applies"):
        why = (test.get("reason") or "").rstrip(".")
        return section("EN 50160", Text(f"The weekly test is not made: {why}.") if why else None)
    columns = {
        "passed": Column("Passes", yes_no),
        "worst_share_within": Column("Share within ±10 %, in the worst week and place", percent),
        "where": Column("Worst place"),
        **{key: feeder.FIGURES[key] for key in ("v_min_pu", "v_max_pu")},
        "worst_unbalance_share": Column("Share with unbalance within 2 %, in the worst week and place", percent),
    }
    said = (
        "In each week, 95 % of the ten-minute mean voltages must lie within ±10 % of nominal, all of them within "
        f"+10 % and −15 %, and 95 % of the unbalance within 2 %. Tested on {count(test.get('weeks') or 0, 'week')}."
    )
    cases = {name: test[case] for case, name in CASES.items() if test.get(case)}
    return section("EN 50160", Text(f"{said} {sentence(test.get('reason'))}"), side_by_side("", cases, columns))
