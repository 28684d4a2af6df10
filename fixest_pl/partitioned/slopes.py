"""Gram–Schmidt for the slopes of effects whose levels span partitions.

It finds q_m = z_m − Σ_{l<m} c_ml q_l for each level, as the engine does for rows in memory, from
sums over all partitions. Each slope is swept twice, which leaves only rounding.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fixest_pl.estimate.record import Floats
from fixest_pl.partitioned.executors import Made
from fixest_pl.partitioned.layout import Layout, Partitions, basis_name
from fixest_pl.partitioned.storage import Piece

_DEGENERATE = 1e-24


class Basis(NamedTuple):
    loadings: Floats
    """c_ml for each level, by m and l."""
    varies: Any
    """Whether each component is more than rounding in each level."""

    def raw(self, coefficients: list[Floats]) -> list[Floats]:
        """Coefficients on the components as those on the intercept and the raw slopes."""
        found = [own.copy() for own in coefficients]
        for m in reversed(range(len(found))):
            for earlier in range(m):
                found[earlier] -= self.loadings[m, earlier] * found[m]
        return found


def orthogonalise(sample: Partitions) -> tuple[Partitions, dict[int, Basis]]:
    """The sample with each global component's values, and the basis of each effect that has any."""
    layout, stage = sample.layout, "centring the slopes"
    bases: dict[int, Basis] = {}
    for at, effect in enumerate(layout.effects):
        width, levels = effect.intercept + len(effect.slopes), layout.levels[effect.group]
        if not (effect.slopes and levels):
            continue
        basis = Basis(np.zeros((width, width, levels)), np.ones((width, levels), bool))
        for m in range(effect.intercept, width):
            raw: Any = None
            for sweep in range(3):
                dots, norms = sample.total(stage, _products, at, basis, m)
                raw = norms[m] if raw is None else raw
                basis = Basis(basis.loadings.copy(), basis.varies.copy())
                if sweep < 2:
                    basis.loadings[m, :m] += dots[:m] / np.where(norms[:m] > 0, norms[:m], np.inf)
            basis.varies[m] = norms[m] > _DEGENERATE * raw
        bases[at] = basis
    return (sample.having(sample.make(stage, _store, bases)[0]) if bases else sample), bases


def _values(rows: Piece, layout: Layout, at: int, basis: Basis, count: int) -> list[Floats]:
    effect = layout.effects[at]
    codes, found = rows[effect.group.name], [np.ones(rows["rows"])][: effect.intercept]
    for m, name in list(enumerate(effect.slopes, effect.intercept))[: count - effect.intercept]:
        values = rows[name]
        for earlier in range(m):
            values = values - basis.loadings[m, earlier].take(codes) * found[earlier]
        found.append(values * basis.varies[m].take(codes))
    return found


def _products(rows: Piece, layout: Layout, at: int, basis: Basis, m: int) -> Any:
    group = layout.effects[at].group
    if not group.is_global(rows):
        return None
    values, codes = _values(rows, layout, at, basis, m + 1), rows[group.name].astype(np.intp)
    weights = 1.0 if layout.weights is None else rows[layout.weights]

    def sums(a: Floats, b: Floats) -> Any:
        return np.bincount(codes, weights * a * b, layout.levels[group])

    return np.array([sums(q, values[m]) for q in values]), np.array([sums(q, q) for q in values])


def _store(rows: Piece, layout: Layout, bases: dict[int, Basis]) -> Made:
    piece = {}
    for at, basis in bases.items():
        if layout.effects[at].group.is_global(rows):
            values = _values(rows, layout, at, basis, len(basis.varies))
            first = int(layout.effects[at].intercept)
            piece.update({basis_name(at, m): values[m] for m in range(first, len(values))})
    return Made(piece, None, list(piece))
