"""Times as people write them: dates in the usual spellings, times of day, and numbers of hours."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, available_timezones

from cosim.errors import InputError
from cosim.study.names import did_you_mean

Place = Callable[[int], str]  # names a cell in a message

_CLOCK = r"(\d{1,2})(?:[:.h](\d{2})(?:[:.](\d{2}(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?|uhr|h)?"
_TIME_OF_DAY = re.compile(_CLOCK, re.I)
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})\.?(?:[\sT,_]+(.*))?", re.I)
_ZONE = re.compile(
    r"(?<=[\dmM])(?:\s*(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d{1,2})(?::?(?P<minutes>\d{2}))?)?"
    r"(?:\s*[\[(]?(?P<name>[A-Za-z]+/[\w/+-]+|Z|UTC|[A-Z]{2,4}T|MES?Z)[\])]?)?$"
)
# Only abbreviations that mean one thing the world over.
_OFFSET_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_OFFSET_HOURS |= {"EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (25_000, 75_000)  # 1968 to 2105, and beyond the hours of two years
_EXAMPLE = "write it as 2024-06-01 13:15, as 13:15, or as a number of hours"


def find_zone(name: str, where: str) -> tzinfo:
    """A zone by its IANA name, in any letter case, or a fixed offset such as +01:00."""
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name.strip(), re.I):
        return _fixed(*offset.groups())
    known = {key.lower(): key for key in available_timezones()}
    if name.strip().lower() not in known:
        hint = did_you_mean(name, known.values()) or ' Name it as in "Europe/Berlin" or "UTC".'
        raise InputError(f"{where}: {name!r} is not a time zone.{hint}")
    return ZoneInfo(known[name.strip().lower()])


def read_times(
    cells: Sequence[str], place: Place, day_first: bool | None = None, zone: tzinfo | None = None
) -> list[float] | list[datetime]:
    """Plain numbers and times of day as floats (the latter in hours), and anything with a date as datetimes."""
    cells = [" ".join(cell.split()) for cell in cells]
    if "" in cells:
        raise InputError(f"{place(cells.index(''))}: the time is missing; fill it in, or remove the row")
    if all(re.fullmatch(r"\d+([.,]\d*)?([eE][+-]?\d+)?", cell) for cell in cells):
        return _from_numbers(cells, place)
    hours = [_hours_of_day(cell) for cell in cells]
    if hours[0] is not None:
        if None in hours:
            row = hours.index(None)
            raise InputError(f"{place(row)}: {cells[row]!r} is not a time of day, as the first row's is; write 13:15")
        return _past_midnight([hour for hour in hours if hour is not None])
    return _from_dates(cells, place, day_first, zone)


def _from_numbers(cells: Sequence[str], place: Place) -> list[float] | list[datetime]:
    if all(re.fullmatch(r"(19|20)\d{10}(\d\d)?", cell) for cell in cells):
        return _from_dates([f"{cell[:8]}T{cell[8:]}" for cell in cells], place, None, None)
    numbers = [float(cell.replace(",", ".")) for cell in cells]
    least, most = min(numbers), max(numbers)
    if _SPREADSHEET_DAYS[0] < least and most < _SPREADSHEET_DAYS[1]:
        return [_SPREADSHEET_EPOCH + timedelta(seconds=round(days * 86400)) for days in numbers]
    for per_second in (1, 1000):
        if least / per_second > 1e8 and most / per_second < 1e10:
            return [datetime.fromtimestamp(number / per_second, UTC) for number in numbers]
    return numbers


def _hours_of_day(text: str) -> float | None:
    if match := _DURATION.fullmatch(text):
        return sum(
            float(part or 0) * hours for part, hours in zip(match.groups(), (24, 1, 1 / 60, 1 / 3600), strict=True)
        )
    if not (match := _TIME_OF_DAY.fullmatch(text)):
        return None
    hour, minute, second = int(match[1]), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or hour > (12 if match[4] else 24):
        return None
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    return hour + minute / 60 + second / 3600


def _past_midnight(hours: list[float]) -> list[float]:
    """Times of day that start again belong to the next day, if they carry on at the table's own pace."""
    pace = min((later - earlier for earlier, later in pairwise(hours) if later > earlier), default=0.0)
    if sum(later < earlier for earlier, later in pairwise(hours)) > len(hours) / 2:
        return hours
    days, running = 0, hours[:1]
    for earlier, later in pairwise(hours):
        days += 0 < later + 24 - earlier < pace + 1e-6
        running.append(later + 24 * days)
    return running


def _from_dates(cells: Sequence[str], place: Place, day_first: bool | None, zone: tzinfo | None) -> list[datetime]:
    def read(day_first: bool) -> list[datetime | None]:
        return [_moment(cell, day_first, zone, row, place) for row, cell in enumerate(cells)]

    doubtful = day_first is None and re.match(r"\d{1,2}[-/] ?\d{1,2}[-/]", cells[0])
    readings = [read(True), read(False)] if doubtful else [read(day_first is not False)]
    whole = [[moment for moment in reading if moment] for reading in readings if None not in reading]
    if not whole:
        row = max(reading.index(None) for reading in readings)
        raise InputError(f"{place(row)}: {cells[row]!r} is not a time; {_EXAMPLE}")
    if len(whole) == 2 and whole[0] != whole[1]:
        # Read the wrong way round, a table of several days leaps by months.
        spans = [max(day := [moment.date() for moment in reading]) - min(day) for reading in whole]
        days = len({moment.date() for moment in whole[0]})
        whole = [reading for reading, span in zip(whole, spans, strict=True) if span.days < 2 * days] or whole
        if len(whole) == 2:
            row = next(row for row, (one, other) in enumerate(zip(*whole, strict=True)) if one != other)
            raise InputError(
                f"{place(row)}: {cells[row]!r} is ambiguous: {whole[0][row]:%d %B} or {whole[1][row]:%d %B}. "
                "Set day_first = true or false under [time], or write the year first."
            )
    return whole[0]


def _moment(text: str, day_first: bool, zone: tzinfo | None, row: int, place: Place) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    written = _ZONE.search(text) if re.search(r"\d:\d\d", text) else None
    wall = _wall_time(text[: written.start()] if written else text, day_first)
    if wall is None or not written or not written[0]:
        return wall
    if written["sign"]:
        return wall.replace(tzinfo=_fixed(written["sign"], written["hours"], written["minutes"]))
    name = written["name"]
    if "/" in name:
        return wall.replace(tzinfo=_named(name, place(row)))
    for fold in (0, 1):
        if zone and (local := wall.replace(tzinfo=zone, fold=fold)).tzname() == name:
            return local.astimezone(UTC)
    if name not in _OFFSET_HOURS:
        raise InputError(f'{place(row)}: the zone {name} is ambiguous; name it under [time]: time_zone = "Area/City"')
    return wall.replace(tzinfo=timezone(timedelta(hours=_OFFSET_HOURS[name])))


def _named(name: str, where: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return find_zone(name, where)


def _fixed(sign: str, hours: str, minutes: str | None) -> tzinfo:
    return timezone(int(f"{sign}1") * timedelta(hours=int(hours) % 24, minutes=int(minutes or 0)))


def _wall_time(text: str, day_first: bool) -> datetime | None:
    if not (match := _NUMERIC_DATE.fullmatch(text)):
        return _in_words(text)
    first, middle, last = int(match[1]), int(match[3]), int(match[4])
    hours = _hours_of_day(match[5]) if match[5] else 0.0
    if len(match[1]) == 4:
        year, month, day = first, middle, last
    else:
        year = last if last > 99 else last + (2000 if last < 70 else 1900)
        month, day = (middle, first) if day_first else (first, middle)
    try:
        return None if hours is None or hours > 24 else datetime(year, month, day) + timedelta(hours=hours)
    except (ValueError, OverflowError):
        return None


def _in_words(text: str) -> datetime | None:
    """A date with its month's name. It must give year, month and day, so two different defaults must agree."""
    from dateutil import parser

    if not re.search(r"[A-Za-z]{3}", text):
        return None
    text, late = re.subn(r"\b24:00", "00:00", text)
    try:
        one, other = (parser.parse(text, default=datetime(2000 + k, k, k), dayfirst=True) for k in (4, 8))
    except (ValueError, OverflowError):
        return None
    return one + timedelta(days=late) if one == other else None
