"""The weekly test of EN 50160 for low voltage, on ten-minute r.m.s. means.

In each week, 95 % of the means lie within 10 % of nominal and all within -15 % and +10 %; and 95 % of the means of
unbalance are at most 2 %.
"""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Reals
from cosim.study.timeline import Timeline
from cosim.workflows.summary import Json

_MEAN_S, _MEANS_IN_WEEK = 600.0, 1008
_USUAL_PU, _ALWAYS_PU = (0.90, 1.10), (0.85, 1.10)
_MOST_UNBALANCE, _SHARE, _TOLERANCE = 0.02, 0.95, 1e-6


def why_not_weekly(timeline: Timeline) -> str | None:
    steps = _MEAN_S / timeline.step_s
    if steps < 1 or abs(steps - round(steps)) > 1e-6:
        return f"it needs ten-minute means, which steps of {timeline.step_s / 60:g} minutes do not give"
    if len(timeline) < round(steps) * _MEANS_IN_WEEK:
        return "it needs a whole week, and the period is shorter"
    return None


class WeeklyTest:
    """Takes steps in order. Weeks count from the first step, and what is left over at the end is not judged."""

    def __init__(self, timeline: Timeline, places: Sequence[str]) -> None:
        self.places, self.weeks = places, 0
        self._steps_in_mean = round(_MEAN_S / timeline.step_s)
        self._waiting: Reals | None = None  # steps that do not yet make a mean
        self._means: list[Reals] = []
        self._worst_share, self._worst_unbalance_share, self._where = np.inf, 1.0, ""
        self._low_pu, self._high_pu = np.inf, -np.inf

    def add(self, v_pu: Reals, unbalance: Reals) -> None:
        """By step and place. A step with no solution is NaN, and counts as outside the limits."""
        values = np.hstack([v_pu, unbalance])
        values = values if self._waiting is None else np.vstack([self._waiting, values])
        whole = len(values) - len(values) % self._steps_in_mean
        self._waiting = values[whole:]
        self._means += list(np.sqrt((values[:whole] ** 2).reshape(-1, self._steps_in_mean, values.shape[1]).mean(1)))
        while len(self._means) >= _MEANS_IN_WEEK:
            self._judge(*np.hsplit(np.array(self._means[:_MEANS_IN_WEEK]), [len(self.places)]))
            del self._means[:_MEANS_IN_WEEK]

    def _judge(self, v_pu: Reals, unbalance: Reals) -> None:
        self.weeks += 1
        shares = ((v_pu >= _USUAL_PU[0] - _TOLERANCE) & (v_pu <= _USUAL_PU[1] + _TOLERANCE)).mean(axis=0)
        if shares.min() < self._worst_share:
            strays = np.nan_to_num(np.abs(v_pu - 1)).max(axis=0)
            self._worst_share, self._where = shares.min(), self.places[np.lexsort((-strays, shares))[0]]
        balanced = (unbalance <= _MOST_UNBALANCE + _TOLERANCE).mean(axis=0)
        self._worst_unbalance_share = balanced.min(initial=self._worst_unbalance_share)
        self._low_pu = np.fmin.reduce(v_pu, None, initial=self._low_pu)
        self._high_pu = np.fmax.reduce(v_pu, None, initial=self._high_pu)

    def verdict(self) -> Json:
        always = self._low_pu >= _ALWAYS_PU[0] - _TOLERANCE and self._high_pu <= _ALWAYS_PU[1] + _TOLERANCE
        return {
            "passed": bool(always and min(self._worst_share, self._worst_unbalance_share) >= _SHARE),
            "worst_share_within": self._worst_share,
            "v_min_pu": self._low_pu,
            "v_max_pu": self._high_pu,
            "worst_unbalance_share": self._worst_unbalance_share,
            "where": self._where,
        }
