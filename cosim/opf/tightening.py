"""The two ways to shrink boxes once a relaxation is solved: under an objective cutoff, and by branching."""

import time
from dataclasses import replace

import numpy as np

from cosim.arrays import Reals
from cosim.convex.certificate import Certificate
from cosim.convex.shadow import Probe, cast_shadow
from cosim.opf.boxes import Boxes, checked, within_ratings
from cosim.opf.discrete import halve
from cosim.opf.intervals import Interval, around
from cosim.opf.propagation import Enclosure, contract, recentre

_NARROWEST = 1e-6  # of a setpoint's range: narrower boxes only hurt the arithmetic
_MOST_DIRECTIONS = 40
_ALIKE = 0.2  # of a bound's width: what may be lost by taking it from a neighbour


def tighten(enclosure: Enclosure, certificate: Certificate, cutoff: float, deadline: float) -> Enclosure:
    """Boxes for the points of `enclosure` whose objective is at most `cutoff`. Raises EmptyBoxError."""
    boxes, linear = enclosure.boxes, enclosure.linear
    model, radius = linear.model, boxes.x.radius
    free = np.flatnonzero(radius)
    if not len(free):
        return recentre(linear, boxes, enough=0.02)
    shadow = cast_shadow(certificate, len(free), cutoff)
    up, down = Probe(shadow), Probe(shadow)

    scaled = _setpoint_extent(up, down, len(free), deadline)
    low, high, decisions = boxes.x.low.copy(), boxes.x.high.copy(), model.problem.decisions
    spare = _NARROWEST * (decisions.high - decisions.low)[free]
    low[free] = boxes.x.middle[free] + radius[free] * scaled.low - spare
    high[free] = boxes.x.middle[free] + radius[free] * scaled.high + spare
    x = within_ratings(model, boxes.x.meet(Interval(low, high)))

    slopes = linear.phasor_by_x.dense()
    moved = _extent_by_likeness(up, down, slopes[:, free] * radius[free], scaled, _stakes(enclosure), deadline)
    moved = moved.shifted(slopes @ (boxes.x.middle - linear.x))
    swing = checked(linear.swing(x).meet(Interval(*(ends.reshape(-1, 2) for ends in moved))))
    return recentre(linear, contract(linear, replace(boxes, x=x), swing, enough=0.05).boxes)


def _setpoint_extent(up: Probe, down: Probe, count: int, deadline: float) -> Interval:
    """An end that a point found earlier has all but reached is left as it is."""
    low, high = -np.ones(count), np.ones(count)
    for k, direction in enumerate(np.eye(count)):
        if time.perf_counter() > deadline:
            break
        if max(up.highest[k], down.highest[k]) < 0.9:
            high[k] = up.support(direction)
        if min(up.lowest[k], down.lowest[k]) > -0.9:
            low[k] = -down.support(-direction)
    return checked(Interval(low, high))


def _extent_by_likeness(
    up: Probe, down: Probe, directions: Reals, box: Interval, stakes: Reals, deadline: float
) -> Interval:
    """Neighbouring phasors move alike: optimise over a few, and bound each other one as a multiple of the nearest."""
    middle, spread = directions @ box.middle, directions * box.radius
    known, unexplained = around(middle, np.abs(spread).sum(axis=1)), np.abs(spread).sum(axis=1)
    for _ in range(_MOST_DIRECTIONS):
        doubt = stakes * np.maximum(unexplained - _ALIKE * known.radius, 0)
        if not doubt.any() or time.perf_counter() > deadline:
            break
        row = int(doubt.argmax())
        ends = np.array([[-down.support(-directions[row])], [up.support(directions[row])]])
        own = checked(Interval(*ends)).shifted(-middle[row])
        share = spread @ spread[row] / (spread[row] @ spread[row])
        like = np.flatnonzero(np.abs(share) * np.abs(spread[row]).sum() > known.radius / 2)
        rest = np.abs(spread[like] - share[like, None] * spread[row]).sum(axis=1)
        found = known.take(like).meet(own.scaled(share[like]).plus(around(middle[like], rest)))
        known.low[like], known.high[like] = found
        unexplained[like] = np.minimum(unexplained[like], rest)
        unexplained[row] = 0
    return known


def _stakes(enclosure: Enclosure) -> Reals:
    """How much rides on each part of each phasor, by the width of the residue that it feeds."""
    residue = enclosure.residue.radius.sum(axis=1) * np.abs(enclosure.linear.current.by_residue).max(axis=(1, 2))
    stakes = np.full(len(enclosure.boxes.frame), residue.mean() / 2)
    stakes[: len(residue)] += residue
    return (stakes / np.maximum(enclosure.boxes.phasor.radius.sum(axis=1), 1e-12)).repeat(2)


def branch(enclosure: Enclosure, x: Reals) -> list[Boxes]:
    """Halve the setpoint that feeds the remainders most. Nothing, when every range is a point."""
    boxes, linear = enclosure.boxes, enclosure.linear
    model, terms = linear.model, linear.model.term_count
    moves = np.abs(linear.phasor_by_x[: 2 * terms].dense()).reshape(terms, 2, -1).sum(axis=1)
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
