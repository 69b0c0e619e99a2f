"""PAC in a metric that the atoms choose, with Anderson acceleration."""

import numpy as np
import scipy.sparse as sp

from cosim.pac.anderson import Anderson
from cosim.pac.atoms import Atoms
from cosim.pac.exchange import Exchange
from cosim.pac.options import PacOptions
from cosim.pac.proximal import Proximal
from cosim.pac.record import Ending, Record


def iterate(atoms: Atoms, exchange: Exchange, options: PacOptions, memory: object) -> Ending:
    sets, ends = atoms.sets, atoms.ends
    rows, size = len(atoms.set_rows), len(atoms.set_rows) + len(ends)
    select = sp.eye_array(len(atoms.linear), format="csr")[ends.variable]
    plain = sp.vstack([atoms.set_rows.matrix, select], format="csr")
    offset = np.concatenate([atoms.set_rows.offset, np.zeros(len(ends))])
    group = np.concatenate([sets.of_row, len(sets) + np.arange(len(ends))])
    unit = atoms.objective_accuracy
    root = np.sqrt(np.concatenate([np.full(rows, 10 * unit / max(len(sets), 1)), np.full(len(ends), 10 * unit)]))
    proximal = Proximal(atoms, sp.diags_array(root) @ plain)
    anderson = Anderson(20, size, size + len(ends))
    state, record = np.zeros(size + len(ends)), Record(exchange, options)
    earlier, converged, infeasible, retune = np.full(len(atoms.linear), np.inf), False, False, 10
    while len(record) < (options.max_iterations or 3000) and not (converged or infeasible):
        agreed = np.concatenate(
            [root[:rows] * sets.project(state[:rows] / root[:rows]), (state[rows:size] + state[size:]) / 2]
        )
        dual = state[:size] - agreed
        a = proximal(agreed - dual - root * offset)
        residual = proximal.pull @ a + root * offset - agreed
        stepped = state[:size] + 1.5 * residual
        sums = anderson.products(residual, np.concatenate([stepped, exchange.send(stepped[rows:])]))
        state = anderson.extrapolate(sums)
        apart = residual / root
        record.add(
            atoms.objective(a) + atoms.constant,
            np.linalg.norm(apart[:rows]),
            np.linalg.norm(apart[rows:]),
            sums[0] ** 0.5,
        )
        duals = root * (dual + residual)
        if len(record) % 10 == 0:
            error = abs(dual @ residual) + np.abs(root * residual).sum()
            converged = bool(error < unit / 2 and np.all(np.abs(a - earlier) < atoms.accuracy / 4))
            infeasible = bool(dual @ residual > 1e6 * unit)
            earlier = a
        if len(record) == retune:
            retune = int(retune * 1.5)
            price = np.sqrt(np.bincount(group, duals**2))[group]
            weight = np.maximum(
                3 * price, np.concatenate([np.full(rows, unit / max(len(sets), 1)), np.full(len(ends), unit)])
            )
            weight[rows:] = (weight[rows:] + exchange.tune(weight[rows:])) / 2
            own = agreed / root * np.sqrt(weight) + root * dual / np.sqrt(weight)
            root, state = np.sqrt(weight), np.concatenate([own, exchange.tune(own[rows:])])
            proximal = Proximal(atoms, sp.diags_array(root) @ plain)
            anderson.restart()
    return Ending(a, duals[:rows], converged, infeasible, record.history(), exchange.final_counts())
