"""Absorbs the effects over partitions, with the engine's own solver and kernels.

Each partition eliminates its own levels of the lead. The solver sees only the sum of the
partitions' reduced systems, and its products read nothing but codes and weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fixest_pl import _engine
from fixest_pl.estimate.options import Options
from fixest_pl.estimate.record import Floats
from fixest_pl.partitioned.layout import Group, Layout, Partitions
from fixest_pl.partitioned.storage import Piece

_STAGE = "absorbing the fixed effects"
_TABLE = 512
"""Up to this size the engine may tabulate a reduced system, which takes its diagonal."""
_ENTRY_BYTES = 128
"""What an entry of the reduced system costs once it is mirrored and factored."""


def lent(values: Any) -> _engine.Column:
    return _engine.Column([pl.Series(values)])


class Term(NamedTuple):
    """A term of the design, by the names of a partition's columns. With none, the constant."""

    value: str | None = None
    minus: Sequence[str] = ()
    cells: Group | None = None
    column: Any = None
    width: int = 1

    def engine(self, rows: Piece) -> _engine.Term:
        value = None if self.value is None else lent(rows[self.value])
        if self.cells is not None:
            return _engine.Term.indicators(self.cells.factor(rows), self.column, self.width, value)
        if value is None:
            return _engine.Term.constant()
        offset = lent(sum(rows[name] for name in self.minus)) if self.minus else None
        return _engine.Term.column(value, offset)


def part(
    rows: Piece, layout: Layout, weights: str | None, norms: bool = True
) -> _engine.partition.Part:
    """A partition's absorber. Global slopes enter as effects of their own: they are orthogonal
    over all rows, but not over these. Without `norms`, a large reduced system has no diagonal."""
    effects = []
    local = layout.lead is not None and not rows["heavy"]
    if local and layout.lead is not None:
        lead = layout.effects[layout.lead]
        effects.append(
            (lead.group.factor(rows), lead.intercept, [lent(rows[s]) for s in lead.slopes])
        )
    blocks = [b for b in layout.components() if layout.effects[b.effect].group.is_global(rows)]
    norms = norms or not blocks or blocks[-1].stop <= _TABLE
    for block in blocks:
        values = [] if block.values is None else [lent(rows[block.values])]
        effects.append((layout.effects[block.effect].group.factor(rows, norms), not values, values))
    copies = layout.weights if layout.frequency else None
    own, repeats = (None if name is None else lent(rows[name]) for name in (weights, copies))
    return _engine.partition.Part(rows["rows"], effects, own, repeats, local)


class Solution(NamedTuple):
    """All that a partition needs in order to form its demeaned columns."""

    terms: Sequence[Term]
    weights: str | None
    centres: Floats
    reduced: Sequence[Floats]
    """For each panel, its coefficients in the reduced system."""

    def within(self, rows: Piece, layout: Layout) -> _engine.Within:
        terms, own = (
            [term.engine(rows) for term in self.terms],
            part(rows, layout, self.weights, norms=False),
        )
        return own.complete(terms, self.centres, layout.has_intercept, self.reduced)


class System(NamedTuple):
    """The reduced system, as the engine's solver calls it."""

    sample: Partitions
    weights: str | None
    most_entries: float

    def apply(self, x: Floats) -> Floats:
        return _padded(self.sample.total(_STAGE, _apply, self.weights, x), len(x))

    def explicit(self, utmost: bool) -> Any:
        return self._matrix("explicit", utmost)

    def sampled(self) -> Any:
        size = self.sample.layout.size
        empty = np.zeros(0), np.zeros(0, np.uint32), np.zeros(size + 1, np.uintp)
        return self._matrix("sampled") or empty

    def _matrix(self, *call: Any) -> Any:
        found = self.sample.total(_STAGE, _matrix, self.weights, self.most_entries, *call).matrix
        if found is None:
            return None
        return found.data, found.indices.astype(np.uint32), found.indptr.astype(np.uintp)


class _Capped:
    """A sum of sparse matrices that gives up, as None, past `most` entries."""

    def __init__(self, matrix: Any, most: float) -> None:
        self.matrix, self.most = None if matrix is None or matrix.nnz > most else matrix, most

    def __add__(self, other: _Capped) -> _Capped:
        if self.matrix is None or other.matrix is None:
            return _Capped(None, self.most)
        return _Capped(self.matrix + other.matrix, self.most)


def _padded(values: Floats, size: int) -> Floats:
    return np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]))])


def _apply(rows: Piece, layout: Layout, weights: str | None, x: Floats) -> Floats:
    return part(rows, layout, weights, norms=False).apply(x)


def _matrix(
    rows: Piece, layout: Layout, weights: str | None, most: float, method: str, *more: Any
) -> _Capped:
    from scipy.sparse import csr_array

    own, size = part(rows, layout, weights), layout.size
    found: Any = getattr(own, method)(*more) if len(own.norm()) else (np.zeros(0), [], np.zeros(1))
    if found is None:
        return _Capped(None, most)
    starts = np.pad(found[2].astype(np.int64), (0, size + 1 - len(found[2])), "edge")
    return _Capped(csr_array((found[0], np.array(found[1], np.int64), starts), (size, size)), most)


def _centres(rows: Piece, layout: Layout, terms: Sequence[Term]) -> Floats:
    bare = _engine.partition.Part(rows["rows"], [], None, None, False)
    return bare.centres([term.engine(rows) for term in terms])


def _reduce(rows: Piece, layout: Layout, so_far: Solution) -> Any:
    own, terms = part(rows, layout, so_far.weights), [term.engine(rows) for term in so_far.terms]
    return (*own.reduce(terms, so_far.centres, layout.has_intercept), own.norm())


def _gram(rows: Piece, layout: Layout, solution: Solution) -> Floats:
    return _engine.partition.gram(solution.within(rows, layout))


def _cross(rows: Piece, layout: Layout, solution: Solution, left: Any, right: Any) -> Floats:
    return _engine.partition.cross(solution.within(rows, layout), left, right)


class Absorber:
    """Regresses designs on a sample's effects. The preconditioner carries over between calls."""

    def __init__(self, options: Options, outline: _engine.Absorber, limit: float) -> None:
        """`outline` has the same effects and no rows."""
        self._options, self._outline = options, outline
        self._most_entries = limit / 2 / _ENTRY_BYTES
        self._solver: _engine.partition.Solver | None = None

    def triangle(
        self,
        sample: Partitions,
        terms: Sequence[Term],
        outline: Sequence[_engine.Term],
        request: tuple[Sequence[int], int],
        weights: str | None,
        tolerance: float,
        starts: Sequence[Floats] = (),
    ) -> tuple[Solution, _engine.Triangle]:
        """`outline` is the terms without rows, and `request` as for `_engine.triangles`."""
        size = sample.layout.size
        centres = sample._replace(pieces=sample.pieces[:1]).total(_STAGE, _centres, terms)
        solution = Solution(terms, weights, centres, ())
        sides, moments, weight, norm = sample.total(_STAGE, _reduce, solution)
        self._solver = self._make_solver(sample.layout, _padded(norm, size))
        system, reduced, iterations = System(sample, weights, self._most_entries), [], 0
        for panel, side in enumerate(sides):
            start = starts[panel] if starts else np.zeros((size, 4))
            own, left = moments[3 * panel : 3 * panel + 3], len(sides) - panel
            x, taken = self._solver.solve(system, _padded(side, size), own, start, tolerance, left)
            reduced.append(x)
            iterations = max(iterations, taken)
        solution = solution._replace(reduced=reduced)
        within = _engine.partition.outline(
            self._outline, outline, centres, moments, weight, iterations
        )
        gram = sample.total("summing over the rows", _gram, solution)
        cross = partial(sample.total, "checking for collinearity", _cross, solution)
        tolerance = self._options.collin_tol
        return solution, _engine.partition.triangle(within, gram, request, tolerance, cross)

    def _make_solver(self, layout: Layout, norm: Floats) -> _engine.partition.Solver:
        blocks = layout.components()
        lead = None if layout.lead is None else layout.effects[layout.lead]
        # With some of the lead's levels left in the system, no block's rows sum to zero.
        graph = lead is not None and lead.intercept and not layout.levels[lead.group]
        graphs = [(block.start, block.stop) for block in blocks if graph and block.values is None]
        spans = [(block.start, block.stop) for block in blocks]
        laplacian = graph and lead is not None and not lead.slopes
        settings = self._options.settings()
        return _engine.partition.Solver(settings, norm, spans, graphs, laplacian, self._solver)
