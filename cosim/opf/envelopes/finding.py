"""Envelopes from end to end: start from setpoints that meet the limits, size a box about them, and prove it."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Reals
from cosim.network.powerflow import PowerFlowError
from cosim.opf.boxes import within_ratings
from cosim.opf.envelopes.corners import Survey
from cosim.opf.envelopes.proof import unproven_excess
from cosim.opf.envelopes.sharing import Share, Terms
from cosim.opf.envelopes.sizing import ALLOWED, Sized, size
from cosim.opf.intervals import Interval
from cosim.opf.model import Model, build_model
from cosim.opf.problem import Objective, Problem
from cosim.opf.refinement import admissible, refine, unpriced

PROOF_PRICE = 0.02  # the most of the total width that is given up for a proof
_MOST_ATTEMPTS = 3


@dataclass(frozen=True)
class Envelope:
    model: Model
    box: Interval  # a setpoint that is held has no width
    survey: Survey
    terms: Terms
    doubt: str | None  # why it is not proven


def find_envelope(
    problem: Problem, portion: Reals, share: Share, decimals: int, caution: float = 0.0, x: Reals | None = None
) -> Envelope | None:
    """None if no setpoints are found that meet the limits; `x` may suggest some. The problem has no taps or steps.

    The decisions with a `portion` get a range, with ends of few `decimals`. `caution` keeps the limits further off.
    """
    model = build_model(replace(problem, objective=Objective(np.zeros(len(portion)))))
    decisions = problem.decisions
    ranges = within_ratings(model, Interval(decisions.low, decisions.high))
    rest = admissible(model, np.where(portion > 0, 0.0, decisions.idle), ranges)
    terms = Terms(share, portion, ranges, rest, problem.circles, anchored=True)
    start = _within_limits(model, rest, terms.bounds.take(np.intp(0)))
    if start is None:
        terms, start = replace(terms, anchored=False), _within_limits(model, rest if x is None else x, ranges)
    if start is None:
        return None

    cautions = np.full(len(model.inequalities), caution)
    sized = first = size(model, terms, start, cautions)
    for _ in range(_MOST_ATTEMPTS):
        box = _rounded(sized, decimals)
        shortfall = unproven_excess(model, box, ALLOWED)
        if shortfall is None:
            doubt = "the voltages move too far within the envelopes for their slopes to be bounded"
            break
        if not shortfall.any():
            return Envelope(model, box, sized.survey, terms, None)
        doubt = f"a proof would cost more than {100 * PROOF_PRICE:g} % of the envelopes' width"
        cautions = cautions + _extra_caution(sized, shortfall)
        sized = size(model, terms, start, cautions, sized)
        if sized.width_kw < (1 - PROOF_PRICE) * first.width_kw:
            break
    else:
        doubt = "the bounds on the limits' slopes stayed too loose"
    return Envelope(model, _rounded(first, decimals), first.survey, terms, doubt)


def _within_limits(model: Model, x: Reals, box: Interval) -> Reals | None:
    try:
        found = refine(model, unpriced(model, model.evaluate(admissible(model, x, box))), box)
    except PowerFlowError:
        return None
    return found.point.x if found.feasible else None


def _extra_caution(sized: Sized, shortfall: Reals) -> Reals:
    """What leaves each limit that much further off than it now is, and a little more."""
    tangents, count = sized.survey.tangents, len(shortfall)
    swing, excess = tangents.swing(sized.box)[:count], tangents.worst(sized.box)[:count]
    return np.where(shortfall > 0, np.minimum((1.2 * shortfall - excess) / (swing + 1e-12), 1e3), 0.0)


def _rounded(sized: Sized, decimals: int) -> Interval:
    """Inward, unless that would leave nothing."""
    (low, high), scale = sized.box, 10.0**decimals
    inner = Interval(np.ceil(low * scale - 1e-3) / scale, np.floor(high * scale + 1e-3) / scale)
    point = np.round(sized.box.middle, decimals)
    return Interval(*(np.where(inner.low < inner.high, end, point) + 0.0 for end in inner))
