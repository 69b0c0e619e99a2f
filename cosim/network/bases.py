"""Voltage bases: OpenDSS's where they fit the equipment's ratings, else the ratings."""

from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Flags, Indices, Reals
from cosim.network.ports import GROUND
from cosim.network.wiring import Connections, Roles, above_earth, components

_FITS = 1.1  # 433 V equipment fits a base of 400 V; 240 V does not fit 208 V
_SQRT3 = np.sqrt(3)


@dataclass(frozen=True)
class Ratings:
    """A row for each of `Connections.windings`."""

    kv: Reals  # between phases on a polyphase winding; across it on a single-phase one
    polyphase: Flags


@dataclass(frozen=True)
class Bases:
    kv: Reals
    single_phase_supply: Flags  # no polyphase winding or source is on the bus's voltage level


def choose_bases(wiring: Connections, ratings: Ratings, volts: Complexes, given_kv: Reals) -> Bases:
    """`volts` is by node; `given_kv` is by bus, and 0 where the script gave none."""
    bus, count = wiring.node_bus, len(given_kv)
    level = components(count, bus[above_earth(wiring.through)])[:-1]
    kv, believable = _phase_ratings(wiring.windings, ratings, volts)
    where = level[bus[wiring.windings.max(axis=1)]]
    has_polyphase = np.bincount(where[believable & ratings.polyphase], minlength=count + 1) > 0
    counted = believable & (ratings.polyphase | ~has_polyphase[where])

    order = np.lexsort((kv[counted], where[counted]))
    ranked, starts = np.append(kv[counted][order], np.nan), np.searchsorted(where[counted][order], np.arange(count + 2))
    first, last = starts[level], starts[level + 1] - 1
    least, middle, most = (np.where(last >= first, ranked[k], np.nan) for k in (first, (first + last) // 2, last))

    highest_kv = np.zeros(count)
    np.maximum.at(highest_kv, bus, np.abs(volts) / 1e3)
    fits = (given_kv > 0) & ~(given_kv * _FITS < least) & ~(given_kv > most * _FITS)
    fits |= (given_kv > 0) & (highest_kv == 0)
    rated = np.where(np.isnan(middle), np.where(highest_kv > 0, highest_kv, 1.0), middle)
    return Bases(np.where(fits, given_kv, rated), ~has_polyphase[level])


def _phase_ratings(windings: Indices, ratings: Ratings, volts: Complexes) -> tuple[Reals, Flags]:
    """Each winding's rating from phase to neutral, and whether it tells the voltage level: a booster's does not."""
    plus, minus = (np.append(volts, 0)[windings] / 1e3).T
    span, nearer = np.abs(plus - minus), np.minimum(np.abs(plus), np.abs(minus))
    to_neutral = nearer <= 0.2 * span
    across_centre = np.abs(plus + minus) < 0.1 * span
    kv = ratings.kv / np.where(ratings.polyphase, _SQRT3, np.select([to_neutral, across_centre], [1.0, 2.0], _SQRT3))
    return kv, (nearer < 2.5 * kv) & (windings != GROUND).any(axis=1)


def service_kinds(roles: Roles, bases: Bases, volts: Complexes) -> tuple[Reals, Flags, Flags]:
    """Each bus's final base, whether it is split-phase, and whether it is grounded for the sake of measuring.

    A delta that is earthed at a corner or at the middle of one winding has no meaningful phase voltages.
    """
    padded = np.append(volts, 0)
    present = roles.phases != GROUND
    phase_kv = np.where(present, padded[roles.phases] - padded[roles.neutral][:, None], np.nan) / 1e3
    following = np.roll(phase_kv, -1, axis=1)
    opposite = np.abs(phase_kv + following) < 0.15 * np.abs(phase_kv - following)
    count = present.sum(axis=1)
    split = opposite.any(axis=1) & (count == 2) & bases.single_phase_supply
    high_leg = opposite.any(axis=1) & (count == 3) & bases.single_phase_supply & roles.grounded
    half_kv = np.where(opposite, np.abs(phase_kv - following) / 2, 0).max(axis=1)
    # On such a bus the base must be that of the 240 V between phases, not of the 120 V half-windings.
    rebased = high_leg & (np.abs(half_kv - bases.kv) < np.abs(half_kv - bases.kv * _SQRT3 / 2))
    kv = np.where(rebased, bases.kv * 2 / _SQRT3, bases.kv)
    corner = (np.abs(phase_kv) > 1.5 * kv[:, None]).sum(axis=1) > 1
    return kv, split, roles.grounded & ~high_leg & ~corner
