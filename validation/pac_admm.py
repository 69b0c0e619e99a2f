"""Consensus ADMM on PAC's atoms, as a yardstick. It is told the central solution, to tune it and to stop it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cosim.arrays import Reals
from cosim.convex.program import Program
from cosim.pac.atoms import Atoms, atomise

OVER_RELAXATION = 1.6


@dataclass(frozen=True)
class Tuned:
    iterations: int | None  # None if no penalties that were tried reach the target
    messages: int
    bytes: int
    trials: int


def admm(atoms: Atoms, penalties: tuple[float, float], error: Callable[[Reals], float], most: int) -> tuple[int, float]:
    """The iterations until `error` of the owners' values is at most 1, or `most`; and the error then.

    Each atom solves its own equalities exactly. One penalty holds its rows in their sets, the other its copies.
    """
    size, shared = len(atoms.linear), np.unique(atoms.ends.variable)
    group, count = np.unique(atoms.origin[shared], return_inverse=True)[1], len(atoms.set_rows)
    rows = sp.vstack([atoms.set_rows.matrix, sp.eye_array(size, format="csr")[shared]], format="csr")
    offset = np.append(atoms.set_rows.offset, np.zeros(len(shared)))
    push = (rows.T @ sp.diags_array(np.repeat(penalties, [count, len(shared)]))).tocsr()
    squares, equalities = atoms.squares.matrix, atoms.equalities.matrix
    factors = splu(
        sp.block_array([[squares.T @ squares + push @ rows, equalities.T], [equalities, None]], format="csc")
    )
    state, holders = np.zeros(len(offset)), np.bincount(group)
    for iteration in range(1, most + 1):
        agreed = np.append(atoms.sets.project(state[:count]), (np.bincount(group, state[count:]) / holders)[group])
        a = factors.solve(np.append(push @ (2 * agreed - state - offset) - atoms.gradient, -atoms.equalities.offset))
        state += OVER_RELAXATION * (rows @ a[:size] + offset - agreed)
        if iteration % 10 == 0 and error(a[:size][atoms.is_owned]) <= 1:
            break
    return iteration, error(a[:size][atoms.is_owned])


def tune(program: Program, error: Callable[[Reals], float], most: int) -> Tuned:
    """Walk over the two penalties in half decades, while either or both together do better."""
    atoms = atomise(program)
    start = float(np.abs(atoms.gradient).max())
    first = (start / 100, start)
    score, tried, improved = admm(atoms, first, error, most), {(0, 0)}, True
    place = (0, 0)
    while improved:
        improved = False
        for move in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)):
            trial = place[0] + move[0], place[1] + move[1]
            if trial in tried:
                continue
            tried.add(trial)
            found = admm(atoms, (first[0] * 10 ** (trial[0] / 2), first[1] * 10 ** (trial[1] / 2)), error, score[0])
            if found < score:
                place, score, improved = trial, found, True
                break
    sent = score[0] * len(atoms.ends.side_starts)  # each copy to its owner, and the mean back
    return Tuned(score[0] if score[1] <= 1 else None, sent, 8 * score[0] * len(atoms.ends), len(tried))
