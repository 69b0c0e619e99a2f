"""The voltages of a period: their band, where and when they stray, and the test of EN 50160."""

from functools import partial

import pandas as pd

from cosim.report.blocks import Chart, Column, Section, Table, Text, listed, section, side_by_side
from cosim.report.charts import over_time
from cosim.report.charts.over_time import Panel
from cosim.report.saved import Saved, has
from cosim.report.sections import feeder
from cosim.report.sections.limits import CASES
from cosim.report.sections.steps import PREFIXES, Steps
from cosim.report.words import count, number, percent, pu, sentence, yes_no


def voltages(saved: Saved, steps: Steps) -> Section:
    limits, cells = saved.voltage_limits, saved.table("heatmap")
    bands = [band for name, (prefix, colour) in PREFIXES.items() for band in steps.voltage_band(name, colour, prefix)]
    caption = "From the lowest to the highest of the voltages that the limits apply to, at each step."
    band = steps.chart(
        "voltage-band", caption, [Panel("Voltage, pu", bands, limits or (), "voltage")], "their extremes"
    )
    heat = None
    if cases := {name: prefix for name, (prefix, _) in PREFIXES.items() if has(cells, f"{prefix}v_min_pu")}:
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
        for name, (prefix, _) in PREFIXES.items()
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
