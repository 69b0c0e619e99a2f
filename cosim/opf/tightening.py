"""The two ways to shrink boxes once a relaxation is solved: under an objective cutoff, and by branching."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Reals
from cosim.convex.certificate import Certificate
from cosim.convex.shadow import cast_shadow
from cosim.opf.boxes import Boxes, checked, within_ratings
from cosim.opf.discrete import halve
from cosim.opf.intervals import Interval
from cosim.opf.propagation import Enclosure, contract, recentre

_NARROWEST = 1e-6  # of a setpoint's range: narrower boxes only hurt the arithmetic


def tighten(enclosure: Enclosure, certificate: Certificate, cutoff: float, deadline: float) -> Enclosure:
    """Boxes for the points of `enclosure` whose objective is at most `cutoff`. Raises EmptyBoxError."""
    boxes, linear = enclosure.boxes, enclosure.linear
    model, radius = linear.model, boxes.x.radius
    free = np.flatnonzero(radius)
    if not len(free):
        return recentre(linear, boxes, enough=0.02)
    shadow = cast_shadow(certificate, len(free), cutoff)

    def extent(directions: Reals) -> Interval:
        reach = np.abs(directions).sum(axis=1)
        return Interval(-shadow.support(-directions, reach, deadline), shadow.support(directions, reach, deadline))

    scaled = checked(extent(np.eye(len(free))))
    low, high, decisions = boxes.x.low.copy(), boxes.x.high.copy(), model.problem.decisions
    spare = _NARROWEST * (decisions.high - decisions.low)[free]
    low[free] = boxes.x.middle[free] + radius[free] * scaled.low - spare
    high[free] = boxes.x.middle[free] + radius[free] * scaled.high + spare
    x = within_ratings(model, boxes.x.meet(Interval(low, high)))

    # Ports on the same pair of conductors share their bounds; a phasor's two parts go apart, so that like follows like.
    gauges, swing = model.gauges, linear.swing(x)
    same = np.abs(gauges.twin_scale * boxes.frame[gauges.twin] / boxes.frame - 1) < 1e-12
    rows, place = np.unique(np.where(same, gauges.twin, np.arange(len(same))), return_inverse=True)
    rows = np.append(2 * rows, 2 * rows + 1)
    slopes = linear.phasor_by_x[rows]
    moved = extent(slopes[:, free] * radius[free]).shifted(slopes @ (boxes.x.middle - linear.x))
    swing = checked(swing.meet(Interval(*(ends.reshape(2, -1).T[place] for ends in moved))))
    return recentre(linear, contract(linear, replace(boxes, x=x), swing, enough=0.05).boxes)


def branch(enclosure: Enclosure, x: Reals) -> list[Boxes]:
    """Halve the setpoint that feeds the remainders most. Nothing, when every range is a point."""
    boxes, linear = enclosure.boxes, enclosure.linear
    model, terms = linear.model, linear.model.term_count
    moves = np.abs(linear.phasor_by_x[: 2 * terms]).reshape(terms, 2, -1).sum(axis=1)
    residue, phasor = enclosure.residue.radius.sum(axis=1), boxes.phasor.radius[:terms].sum(axis=1)
    weight = residue * np.abs(linear.current.by_residue).max(axis=(1, 2))
    factor = boxes.factor.radius.sum(axis=1)
    score = (weight / np.maximum(phasor, 1e-300)) @ moves + (weight / np.maximum(factor, 1e-300)) @ abs(
        linear.factor_form.by_x
    )
    decisions = model.problem.decisions
    open_ = boxes.x.radius > 2 * _NARROWEST * (decisions.high - decisions.low)
    if not open_.any():
        return []
    score = np.where(open_, (score + 1e-300) * boxes.x.radius, -1)
    for decision, levels in decisions.levels.items():
        if open_[decision] and np.abs(levels - x[decision]).min() > 0.05 * np.diff(levels).min():
            score[decision] *= 4  # the relaxation's optimum cannot survive this cut
    chosen = int(score.argmax())
    cut = boxes.x.middle[chosen] + np.clip(
        x[chosen] - boxes.x.middle[chosen], *np.array([-0.4, 0.4]) * boxes.x.radius[chosen]
    )
    ends = cut, cut
    if chosen in decisions.levels:
        levels = decisions.levels[chosen]
        k = int(np.searchsorted(levels, cut))
        ends = levels[k - 1], levels[k]
    return [replace(boxes, x=half) for half in halve(boxes.x, chosen, *ends)]
