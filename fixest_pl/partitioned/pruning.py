"""Removes, across partitions, the groups that the effects would fit perfectly.

Each round, a partition drops the rows of the global levels that are known to be doomed, then the
local levels that this dooms, and reports what is left of each global level. Rounds go on until
no more are doomed. Nothing is stored until then.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fixest_pl.estimate.sampling import Bounds, no_rows
from fixest_pl.partitioned import exchange
from fixest_pl.partitioned.encoding import hot_columns
from fixest_pl.partitioned.executors import Made
from fixest_pl.partitioned.layout import Group, Layout, Partitions
from fixest_pl.partitioned.storage import Piece

_REASONS = ("singletons", "perfectly fitted groups")
_Doomed = dict[Group, NDArray[np.uint8]]
"""For each global level: 0 if it stays, otherwise its reason, from 1."""


class Removal(NamedTuple):
    singletons: bool
    outcome: str
    bounds: Bounds | None

    def doomed(self, support: NDArray[np.int64]) -> NDArray[np.uint8]:
        """`support` counts each level's rows, its rows with copies, and those off each bound."""
        rows, repeated, above, below = support
        reasons = (self.singletons & (rows == 1) & (repeated == 0)).astype(np.uint8)
        reasons[(rows > 0) & ((above == 0) | (below == 0))] = 2
        return reasons


class Census(NamedTuple):
    nobs: int
    dropped: dict[str, int]
    counts: dict[Group, NDArray[np.int64]]
    """The rows at each global level."""
    levels: dict[Group, int]
    """The levels that have rows, local and global."""


def prune(
    sample: Partitions, removal: Removal, dropped: dict[str, int]
) -> tuple[Partitions, Census]:
    """Rows where a column "keep" is false go too; the caller has counted them in `dropped`."""
    layout, stage = sample.layout, "removing singletons"
    groups = {effect.group for effect in layout.effects if effect.intercept}
    doomed: dict[Group, Any] = {group: np.zeros(layout.levels[group], np.uint8) for group in groups}
    while True:
        found = sample.total(stage, _survey, removal, doomed)
        fresh = {g: removal.doomed(own) for g, own in found["support"].items() if g in groups}
        if not any(own.any() for own in fresh.values()):
            break
        doomed = {group: own + fresh.get(group, 0) for group, own in doomed.items()}
    for reason, count in zip(_REASONS, found["removed"][1:].tolist(), strict=False):
        dropped = {**dropped, reason: dropped.get(reason, 0) + count}
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not found["nobs"]:
        raise no_rows(dropped, {})
    sizes = found["sizes"].values()
    sample = sample._replace(
        pieces=[p for p, size in zip(sample.pieces, sizes, strict=True) if size]
    )
    if found["removed"][1:].any():
        sample = sample._replace(
            pieces=[[p] for p in sample.make(stage, _compact, removal, doomed)[0]]
        )
    counts = {group: own[0] for group, own in found["support"].items()}
    levels = {
        g: found["local"].get(g, 0) + np.count_nonzero(counts.get(g, 0)) for g in layout.levels
    }
    return sample, Census(
        int(found["nobs"]), dropped, counts, {g: int(n) for g, n in levels.items()}
    )


class _Rows:
    """A partition's rows, with the reason for which each is removed."""

    def __init__(self, rows: Piece, layout: Layout, removal: Removal, doomed: _Doomed) -> None:
        self.rows = rows
        self.copies = rows[layout.weights] if layout.frequency and layout.weights else None
        self.marks: list[Any] = [None, None, None]
        if self.copies is not None:
            self.marks[0] = self.copies > 1
        if removal.bounds is not None:
            outcome = rows[removal.outcome]
            self.marks[1:] = outcome > removal.bounds[0], outcome < removal.bounds[1]
        self.reasons = np.zeros(rows["rows"], np.uint8)
        if "keep" in rows:
            self.reasons[~rows["keep"]] = len(_REASONS) + 1
        for group in sorted(doomed, key=lambda group: not group.is_global(rows)):
            reasons = (
                doomed[group] if group.is_global(rows) else removal.doomed(self.support(group))
            )
            if reasons.any():
                self.reasons = np.where(self.reasons, self.reasons, reasons.take(rows[group.name]))

    def support(self, group: Group, full: bool = True) -> NDArray[np.int64]:
        codes, levels = self.rows[group.name], self.rows["levels"][group]
        left = self.reasons == 0 if self.reasons.any() else None

        def count(mask: Any) -> NDArray[np.uint32]:
            mask = mask if left is None else left if mask is None else left & mask
            return exchange.factor(codes if mask is None else codes[mask], levels).counts()

        rows = count(None)
        plain = (np.zeros_like(rows), rows, rows)
        more = (p if m is None else count(m) for m, p in zip(self.marks, plain, strict=True))
        return np.array([rows, *more] if full else [rows], np.int64)


def _survey(rows: Piece, layout: Layout, removal: Removal, doomed: _Doomed) -> dict[str, Any]:
    own = _Rows(rows, layout, removal, doomed)
    removed = np.array([np.count_nonzero(own.reasons == at) for at in range(len(_REASONS) + 2)])
    support = {group: own.support(group, group in doomed) for group in layout.levels}
    return {
        "support": {group: found for group, found in support.items() if group.is_global(rows)},
        "local": {g: np.count_nonzero(s[0]) for g, s in support.items() if not g.is_global(rows)},
        "removed": removed,
        "sizes": {rows["index"]: removed[0]},
        "nobs": removed[0] if own.copies is None else own.copies[own.reasons == 0].sum(),
    }


def _compact(rows: Piece, layout: Layout, removal: Removal, doomed: _Doomed) -> Made:
    keep, columns = _Rows(rows, layout, removal, doomed).reasons == 0, rows["columns"]
    piece = {
        name: rows[name][keep] if name in columns else rows[name] for name in rows if name != "keep"
    }
    return Made({**piece, "rows": int(keep.sum())}, None, hot_columns(layout))
