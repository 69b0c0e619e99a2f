"""The power flow, exactly, as a linear system plus small remainders.

In its own frame a port obeys s = u c, with c its conjugate current, and its law s = P p(|u|) + j Q q(|u|). About the
middle of the boxes both are linear but for the product w = du dc and the law's remainder. The residue, law - w, is all
that the linear system does not know. A link is a port whose c is a decision.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Reals, Sparse
from cosim.network.laws import Laws
from cosim.network.powerflow import PowerFlowError
from cosim.network.realform import blocks, factorise, join, real_matrix, split
from cosim.opf.boxes import Boxes
from cosim.opf.intervals import Interval, around, bulge, pair, parts, stack, unit, whole
from cosim.opf.model import Model
from cosim.opf.reach import Reach, build_reach

# The four real products of du dc, by the part of du and of dc in each, and how they add up to w.
PHASOR_PART, FACTOR_PART = [0, 1, 0, 1], [0, 1, 1, 0]
PRODUCT_SIGN = np.array([1.0, -1.0, 1.0, 1.0])
PRODUCT_PART = np.array([0, 0, 1, 1])


@dataclass(frozen=True)
class Affine:
    """A complex value for each term: value + (blocks times du and the residue) + by_x @ dx."""

    value: Complexes
    by_phasor: Reals
    by_residue: Reals
    by_x: Sparse


@dataclass(frozen=True)
class Remainder:
    law: Interval  # (terms, 2)
    products: Interval  # (terms, 4)

    @property
    def residue(self) -> Interval:
        signed = self.products.scaled(PRODUCT_SIGN)
        return self.law.minus(Interval(*(ends[:, 0::2] + ends[:, 1::2] for ends in signed)))


@dataclass(frozen=True)
class _Chord:
    """A line through a law: share + slope * (m - its m at the middle)."""

    share: Reals
    slope: Reals

    @classmethod
    def through(cls, law: Laws, middle: Reals, span: Interval) -> "_Chord":
        share, tangent, _ = law.evaluate(middle)
        wide = span.radius > 1e-6
        if not wide.any():
            return cls(share, tangent)
        rise = law.evaluate(span.high)[0] - law.evaluate(span.low)[0]
        return cls(share, np.where(wide, rise / np.maximum(2 * span.radius, 1e-6), tangent))


class Linearisation:
    """Valid for any boxes in the same frames, and tightest for those it was made from."""

    def __init__(self, model: Model, boxes: Boxes, near_v_pu: Complexes) -> None:
        self.model, self.frame, self.x = model, boxes.frame, boxes.x.middle
        self.phasor, self.factor = whole(boxes.phasor.middle), whole(boxes.factor.middle)
        self.direction = unit(self.phasor)
        ports, count = model.ports, len(model.ports)
        self.nominal_kva = model.nominal_kva(self.x)
        self._middle = np.abs(self.phasor[:count]) / ports.rated_pu
        span = boxes.magnitude.take(slice(count)).scaled(1 / ports.rated_pu)
        self.chords = [_Chord.through(law, self._middle, span) for law in (ports.p_law, ports.q_law)]
        self._write_terms()
        try:
            self.factors: Any = factorise(self.jacobian)
        except RuntimeError as error:
            raise PowerFlowError("the linearised power flow is singular") from error
        frame = self.frame[: model.term_count]
        offset = parts(frame.conj() * (model.equations.sensed @ near_v_pu) - self.phasor[: len(frame)])
        currents = self.current.value + whole(np.einsum("kij,kj->ki", self.current.by_phasor, offset))
        self.v_pu = near_v_pu - join(self.factors.solve(split(model.equations.mismatch(near_v_pu, currents))))
        self.centre = self.frame.conj() * model.gauges.table.at(self.v_pu)  # the phasors, with no dx and no residue

    def _write_terms(self) -> None:
        model, count, (p, q) = self.model, len(self.model.ports), self.chords
        frame, link_frame = self.frame[:count], self.frame[count : model.term_count]
        u, c, d = self.phasor[:count], self.factor[:count], self.direction[:count]
        kw, kvar = self.nominal_kva.real, self.nominal_kva.imag
        self.power_kva = kw * p.share + 1j * kvar * q.share
        self.power_slope = (kw * p.slope + 1j * kvar * q.slope) / model.ports.rated_pu  # by |u|
        direct, conjugate = (self.power_slope * d.conj() / 2 - c) / u, self.power_slope * d / (2 * u)

        gain, links = model.problem.port_gain.tocoo(), np.arange(count, model.term_count)
        by_x = (gain.data.real * p.share[gain.row] + 1j * gain.data.imag * q.share[gain.row]) / u[gain.row]
        places = np.append(gain.row, links), np.append(gain.col, model.link_decision)
        shape, none = (model.term_count, len(self.x)), np.zeros(len(links))
        setting, link_gain = self.x[model.link_decision], model.link_gain * link_frame
        self.factor[count:] = setting
        self.factor_form = Affine(
            np.append(self.power_kva / u, setting),
            blocks(np.append(direct, none), np.append(conjugate, none)),
            blocks(np.append(1 / u, none)),
            sparse.csr_array((np.append(by_x, none + 1), places), shape=shape),
        )
        link_u = link_gain * self.phasor[links]
        direct, conjugate = (
            np.append(frame * conjugate.conj(), link_gain * setting),
            np.append(frame * direct.conj(), none),
        )
        self.current = Affine(
            np.append(frame * (self.power_kva / u).conj(), link_u * setting),
            blocks(direct, conjugate),
            blocks(np.append(np.zeros(count), -link_gain), np.append(frame / u.conj(), none)),
            sparse.csr_array((np.append(frame[gain.row] * by_x.conj(), link_u), places), shape=shape),
        )
        frames = self.frame[: model.term_count]
        self.jacobian = model.equations.jacobian(direct * frames.conj(), conjugate * frames)

    @cached_property
    def gauge_matrix(self) -> Sparse:
        """From dv to the phasors in their frames, in real form."""
        table = self.model.gauges.table.matrix
        turned = table.data * self.frame.conj().repeat(np.diff(table.indptr))
        return real_matrix(sparse.csr_array((turned, table.indices, table.indptr), shape=table.shape))

    @cached_property
    def injection(self) -> Sparse:
        """From the residues to the currents drawn at the nodes, in real form."""
        spread = self.model.equations.spread
        data = spread.data[:, None, None] * self.current.by_residue[spread.indices]
        shape = 2 * spread.shape[0], 2 * spread.shape[1]
        return sparse.bsr_array((data, spread.indices, spread.indptr), shape=shape).tocsr()

    @cached_property
    def v_by_x(self) -> Reals:
        return np.asarray(
            -self.factors.solve(split((self.model.equations.spread @ self.current.by_x).toarray())), float
        )

    @cached_property
    def phasor_by_x(self) -> Reals:
        return np.asarray(self.gauge_matrix @ self.v_by_x, float)

    @cached_property
    def reach(self) -> Reach:
        buses = self.model.grid.node_bus.repeat(2)
        return build_reach(self.jacobian, self.gauge_matrix, self.injection.T, buses, self.factors)

    def v_shift(self, residue: Reals) -> Reals:
        return np.asarray(-self.factors.solve(self.injection @ residue.ravel()), float)

    def swing(self, x: Interval) -> Interval:
        """How far the setpoints alone move the phasors."""
        slopes = self.phasor_by_x
        return around((slopes @ (x.middle - self.x)).reshape(-1, 2), (np.abs(slopes) @ x.radius).reshape(-1, 2))

    def phasor_range(self, swing: Interval, residue: Interval) -> Interval:
        middle = parts(self.centre) + (self.gauge_matrix @ self.v_shift(residue.middle)).reshape(-1, 2)
        return around(middle, self.reach(residue.radius.ravel()).reshape(-1, 2)).plus(swing)

    def factor_range(self, x: Interval, phasor: Interval, residue: Interval) -> Interval:
        form, count = self.factor_form, self.model.term_count
        moved = phasor.take(slice(count)).shifted(-parts(self.phasor[:count])).turned(form.by_phasor)
        set_by = around(parts(form.value + form.by_x @ (x.middle - self.x)), parts(self._factor_spread @ x.radius))
        return moved.plus(set_by).plus(residue.turned(form.by_residue))

    @cached_property
    def _factor_spread(self) -> Sparse:
        spread = self.factor_form.by_x.copy()
        spread.data = np.abs(spread.data.real) + 1j * np.abs(spread.data.imag)
        return spread

    def remainder(self, boxes: Boxes) -> Remainder:
        model, count, terms = self.model, len(self.model.ports), self.model.term_count
        du = boxes.phasor.take(slice(terms)).shifted(-parts(self.phasor[:terms]))
        dc = boxes.factor.shifted(-parts(self.factor))
        products = du.take((slice(None), PHASOR_PART)).times(dc.take((slice(None), FACTOR_PART)))

        per_rated = 1 / model.ports.rated_pu
        m = boxes.magnitude.take(slice(count)).scaled(per_rated)
        excess = Interval(np.zeros(count), bulge(boxes.phasor.take(slice(count)), self.direction[:count]) * per_rated)
        dx, sides = boxes.x.shifted(-self.x), []
        for law, chord, nominal, gain in zip(
            (model.ports.p_law, model.ports.q_law),
            self.chords,
            parts(self.nominal_kva).T,
            model.gain_parts,
            strict=True,
        ):
            off_chord = Interval(*law.enclose(m.low, m.high, chord.slope)).shifted(
                chord.slope * self._middle - chord.share
            )
            change = off_chord.plus(m.shifted(-self._middle).scaled(chord.slope))
            sides.append(
                off_chord.plus(excess.scaled(chord.slope)).scaled(nominal).plus(dx.through(gain).times(change))
            )
        return Remainder(stack([pair(*sides), around(np.zeros((terms - count, 2)), 0)]), products)
