"""The profiles table: a time column, then columns of loads, generation and prices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from cosim.arrays import Indices, Reals
from cosim.errors import InputError
from cosim.study.cells import Table
from cosim.study.names import Problems, did_you_mean
from cosim.study.schema import Time
from cosim.study.table import read_table
from cosim.study.timeline import Timeline, arrange
from cosim.study.timestamps import find_zone, read_times

LARGEST_MULTIPLIER = 20.0
_TIME = re.compile(r"(time|date|date[ _/-]?time|time[ _]?stamp|hours?|hr|t)([ _]*\((?P<note>.*)\))?")
_PRICE = re.compile(r"(price|import)(_per_kwh)?|price \(.*kwh\)")
_ELEMENT = re.compile(r"(load|pv|pvsystem|generator) ?\. ?(.+?)(?:(?:\.| ?\()(kw|kvar)\)?)?")
_INDEX = "the first column"
_NUMBER = re.compile(r"[\d\s]*([.,]\d*)?")
_EXPECTED = "a time column, then columns such as load.*, pv.roof and price"


class Column(NamedTuple):
    heading: str
    kind: str  # "load", "pv" or "generator"
    pattern: str  # a name or a glob
    unit: str  # "kw", "kvar", or "" for a multiplier
    values: Reals  # by step


@dataclass(frozen=True)
class Profiles:
    source: str
    timeline: Timeline
    columns: tuple[Column, ...]
    price_per_kwh: Reals | None
    notes: tuple[str, ...]


def read_profiles(time: Time, where: str) -> Profiles:
    """`where` names the study's [time] table in messages."""
    assert time.profiles is not None
    table = read_table(time.profiles, _is_header, _EXPECTED, decimal=time.decimal, index=_INDEX)
    if not len(table):
        raise InputError(f"{table.source}: it has no rows. Add one for each step, under the header.")
    time_columns = _time_columns(table)
    zone = find_zone(time.time_zone, f"{where}.time_zone") if time.time_zone else None
    times = times_in(table, time_columns, time, where)
    step_s = 60 * time.step_minutes if time.step_minutes else None
    notes = []
    if minutes := _as_minutes(table, time_columns[0], times, time):
        times = [minute / 60 for minute in minutes]
        notes.append(f"{table.source}: its times are step_minutes apart, so they are read as minutes, not hours.")
    arranged = arrange(times, table.where, zone, step_s, time.fill_gaps)
    columns, prices, notes, problems = [], [], [*notes, *arranged.notes], Problems()
    for heading in (heading for heading in table.columns if heading not in (*time_columns, _INDEX)):
        if _is_remarks(table, heading):
            notes.append(f"{table.source}: the column {heading!r} holds no numbers, and is not used.")
            continue
        with problems.gather():
            element = None if _PRICE.fullmatch(heading) else _element(table, heading)
            values = _by_step(table, heading, arranged.steps, time.fill_gaps, notes)
            if element is None:
                prices.append(values)
            else:
                columns.append(_checked(Column(heading, *element, values), table, arranged.steps))
    if len(prices) > 1:
        problems.add(f"{table.source}: it has two columns of prices. Remove one.")
    problems.raise_any()
    return Profiles(table.source, arranged.timeline, tuple(columns), prices[0] if prices else None, tuple(notes))


def times_in(table: Table, columns: Sequence[str], time: Time, where: str) -> list[float] | list[datetime]:
    """Each row's time. It may lie in two columns, a date and a time of day."""
    cells = [table.text(column) for column in columns]
    if len(cells) == 2:  # a spreadsheet's date comes with a midnight
        cells[0] = [cell.removesuffix("T00:00:00") for cell in cells[0]]
    zone = find_zone(time.time_zone, f"{where}.time_zone") if time.time_zone else None
    joined = [" ".join(parts) if all(parts) else "" for parts in zip(*cells, strict=True)]
    return read_times(joined, table.where, time.day_first, zone)


def _as_minutes(table: Table, heading: str, times: Sequence[float | datetime], time: Time) -> list[float]:
    """The times, if they are plain numbers with no unit that count the study's own minutes."""
    numbers = [number for number in times if isinstance(number, float)]
    spaced = len(numbers) > 1 and numbers[1] - numbers[0] == time.step_minutes
    return numbers if spaced and heading in ("time", "t") and _holds_numbers(table, heading) else []


def _holds_numbers(table: Table, heading: str) -> bool:
    return all(map(_NUMBER.fullmatch, table.text(heading)))


def _is_header(keys: list[str]) -> bool:
    return any(_ELEMENT.fullmatch(key) or _PRICE.fullmatch(key) for key in keys) or (
        sum(map(bool, keys)) > 1 and any(_TIME.fullmatch(key) for key in keys)
    )


def _time_columns(table: Table) -> list[str]:
    found = {heading: match for heading in table.columns if (match := _TIME.fullmatch(heading))}
    headings = sorted(found, key=lambda heading: found[heading][1] != "date")
    if not headings:
        # Under any heading, a date or a time of day speaks for itself. A plain number may be in any unit.
        first = next((heading for heading in table.columns if not _holds_numbers(table, heading)), "")
        if first not in table.columns[:2] or _is_header([first]):
            raise InputError(f"{table.source}: it has no time column. Head the column of times with the word time.")
        return [first]
    if len(headings) > 1 + (found[headings[0]][1] == "date"):
        raise InputError(f"{table.source}: {' and '.join(map(repr, headings))} each give the time. Keep one of them.")
    for heading, match in found.items():
        if match["note"] and not re.fullmatch(r"h|hrs?|hours?|local|[hmsdy:/. -]{5,}", match["note"]):
            raise InputError(
                f"{table.source}: the heading {heading!r} may give a unit or a zone, which is not read there. Head "
                "it time, give plain numbers in hours, and name any zone as time_zone under [time]."
            )
    return headings


def _is_remarks(table: Table, heading: str) -> bool:
    is_known = _PRICE.fullmatch(heading) or _ELEMENT.fullmatch(heading)
    return not is_known and not any(re.fullmatch(r"[-+]?[\d.,]*\d.{0,4}", cell) for cell in table.text(heading))


def _element(table: Table, heading: str) -> tuple[str, str, str]:
    if match := _ELEMENT.fullmatch(heading):
        kind, pattern, unit = match[1].removesuffix("system"), match[2], match[3] or ""
        if unit == "kvar" and kind != "load":
            raise InputError(f"{table.source}: {heading}: only a load takes a column of kvar. Remove it.")
        return kind, pattern, unit
    hint = did_you_mean(heading, ["price", "load.*", "pv.*", "generator.*"])
    remedy = hint or " Name it load.NAME, pv.NAME, generator.NAME or price (per kWh), or remove it."
    raise InputError(f"{table.source}: the column {heading!r} is not known.{remedy}")


def _by_step(table: Table, heading: str, steps: Indices, fill: bool, notes: list[str]) -> Reals:
    values = table.numbers(heading, percent=True)
    empty = np.isnan(values)
    if empty.all():
        raise InputError(f"{table.source}: the column {heading!r} is empty. Fill it in, or remove it.")
    if empty.any():
        found = f"{table.where(int(empty.argmax()), heading)}: the cell is empty ({empty.sum():,} in this column)"
        if not fill:
            raise InputError(f"{found}. Fill it in, or set fill_gaps = true under [time] to interpolate.")
        notes.append(f"{found}, and was filled by interpolation.")
    order = np.argsort(steps[~empty])
    return np.interp(np.arange(steps.max() + 1), steps[~empty][order], values[~empty][order])


def _checked(column: Column, table: Table, steps: Indices) -> Column:
    by_row = column.values[steps]
    if not column.unit and (row := int(np.abs(by_row).argmax())) >= 0 and abs(by_row[row]) > LARGEST_MULTIPLIER:
        raise InputError(
            f"{table.where(row, column.heading)}: {by_row[row]:g} is too large for a multiplier, where 1 is the "
            f"defined size. If the column is in kW, head it {column.heading}.kw."
        )
    if column.kind == "load":
        return column
    if by_row.min() < -0.05 * max(by_row.max(), 0):  # a meter shows a little below zero at night
        raise InputError(
            f"{table.where(int(by_row.argmin()), column.heading)}: {by_row.min():g} is negative. "
            "Give what can be generated as a positive number."
        )
    return column._replace(values=np.maximum(column.values, 0.0))
