"""The measured voltages over a period: their extremes, a heat map, and the weekly test of EN 50160."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Indices, Reals
from cosim.workflows.summary import Json
from cosim.workflows.tables import Columns
from cosim.workflows.timeseries.records import Piece
from cosim.workflows.timeseries.survey import Survey
from cosim.workflows.timeseries.weekly import WeeklyTest, why_not_weekly

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_BINS = 100, 400
_TOLERANCE_PU = 1e-6
_PREFIXES = ("base_", "")


class Quality:
    """Takes the spans in order. Where a step has no dispatch, the base case stands for it."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self._measured = survey, survey.tables["measured"]
        timeline, buses = survey.period.timeline, self._measured["bus"]
        by_distance = list(dict.fromkeys(buses[np.argsort(self._measured["distance_km"], kind="stable")]))
        rank = {bus: k * min(len(by_distance), _MOST_ROWS) // len(by_distance) for k, bus in enumerate(by_distance)}
        self._row = np.array([rank[bus] for bus in buses], np.intp)
        self._bin = np.arange(len(timeline)) // -(-len(timeline) // _MOST_BINS)
        self._low, self._high = np.full((2, 2, len(buses)), np.nan)
        self._outside = np.zeros((2, len(buses)))
        self._map_low, self._map_high = np.full((2, 2, self._bin[-1] + 1, self._row.max(initial=0) + 1), np.nan)
        places = [f"{bus}.{phase}" for bus, phase in zip(buses, self._measured["phase"], strict=True)]
        self._weekly = [] if why_not_weekly(timeline) else [WeeklyTest(timeline, places) for _ in _PREFIXES]

    def add(self, piece: Piece) -> None:
        steps = piece.read("timeseries")
        assert steps is not None
        numbers, limits = steps["number"].to_numpy(), self.survey.study.voltage
        v_pu = self._by_step(piece, "measured", "v_pu", ["bus", "phase"], numbers)
        self._low, self._high = (
            np.fmin(self._low, np.fmin.reduce(v_pu, 1)),
            np.fmax(self._high, np.fmax.reduce(v_pu, 1)),
        )
        self._outside += ((v_pu < limits.min_pu - _TOLERANCE_PU) | (v_pu > limits.max_pu + _TOLERANCE_PU)).sum(axis=1)
        for case in range(len(_PREFIXES)):
            cells = self._bin[numbers][:, None], self._row
            np.fmin.at(self._map_low[case], cells, v_pu[case])
            np.fmax.at(self._map_high[case], cells, v_pu[case])
        if self._weekly:
            unbalance = self._by_step(piece, "unbalance", "unbalance", ["bus"], numbers)
            for test, *values in zip(self._weekly, v_pu, unbalance, strict=True):
                test.add(*values)

    def _by_step(self, piece: Piece, table: str, column: str, keys: list[str], numbers: Indices) -> Reals:
        """By case, step and place."""
        import pandas as pd

        places = pd.MultiIndex.from_arrays([self.survey.tables[table][key] for key in keys])
        values = np.full((len(_PREFIXES), len(numbers), len(places)), np.nan)
        frame: pd.DataFrame | None = piece.read(table)
        if frame is not None:
            place = places.get_indexer(pd.MultiIndex.from_frame(frame[keys]))
            frame, place = frame[place >= 0], place[place >= 0]
            base = frame[f"base_{column}"]
            values[:, frame["number"] - numbers[0], place] = base, frame[column].fillna(base)
        return values

    def extremes(self) -> Columns:
        columns = {name: self._measured[name] for name in ("bus", "phase", "distance_km")}
        hours = self._outside * self.survey.period.timeline.step_hours
        outside = {f"{prefix}hours_outside": hours[case] for case, prefix in enumerate(_PREFIXES)}
        return columns | _bands(self._low, self._high) | outside

    def heatmap(self) -> Columns:
        """A row of the map holds buses that are about as far from the source, and is named after the nearest."""
        distance_km, hours = self._measured["distance_km"], self.survey.period.timeline.hours
        order = np.argsort(distance_km, kind="stable")
        nearest = order[np.unique(self._row[order], return_index=True)[1]]
        bins, rows = np.indices(self._map_low.shape[1:]).reshape(2, -1)
        return {
            "hour": (np.bincount(self._bin, hours) / np.bincount(self._bin))[bins],
            "row": rows,
            "bus": self._measured["bus"][nearest][rows],
            "distance_km": distance_km[nearest][rows],
        } | _bands(self._map_low, self._map_high)

    def en50160(self, dispatched: str) -> Json:
        """`dispatched` names the replay that the plain columns are of."""
        if not self._weekly:
            return {"applies": False, "reason": why_not_weekly(self.survey.period.timeline), "weeks": 0}
        verdicts = {case: test.verdict() for case, test in zip(("base", dispatched), self._weekly, strict=True)}
        return {"applies": True, "reason": None, "weeks": self._weekly[0].weeks, **verdicts}


def _bands(low: Reals, high: Reals) -> Columns:
    return {
        f"{prefix}v_{end}_pu": values[case].ravel()
        for case, prefix in enumerate(_PREFIXES)
        for end, values in (("min", low), ("max", high))
    }
