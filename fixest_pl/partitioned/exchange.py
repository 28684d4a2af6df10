"""Deals the rows of chunks into partitions.

A chunk's rows are sorted by bucket, so a partition is one slice of every chunk: a range of
buckets, or a share of one bucket that is too large for a partition.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fixest_pl import _engine
from fixest_pl.partitioned.storage import Piece, joined, rows_of, take

BUCKET_BITS = 14
BUCKETS = 1 << BUCKET_BITS
WHOLE = ("starts", "batch")
"""A chunk's entries that do not have a value for each row."""
Counts = NDArray[np.int64]


class Cut(NamedTuple):
    first: int
    stop: int
    share: int = 0
    shares: int = 1


def factor(codes: NDArray[Any], levels: int, counted: bool = True) -> _engine.Factor:
    return _engine.partition.factor(_engine.Column([pl.Series(codes)]), levels, counted)


def hashed(keys: pl.DataFrame) -> NDArray[np.uint64]:
    return (keys.to_series().hash() if keys.width == 1 else keys.hash_rows()).to_numpy()


def bucket_of(hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    return hashes >> np.uint64(64 - BUCKET_BITS)


def chunk(columns: Piece, buckets: NDArray[Any], count: int = BUCKETS) -> tuple[Piece, Counts]:
    """The columns sorted by bucket, and the rows in each bucket."""
    own = factor(buckets, count)
    counts = own.counts().astype(np.int64)
    if counts.max() < len(buckets):
        order = _engine.partition.order(own).astype(np.intp)
        columns = {name: take(column, order) for name, column in columns.items()}
    return {**columns, "starts": np.concatenate([[0], np.cumsum(counts)])}, counts


def cuts(counts: Counts, capacity: int, share: bool = True) -> list[Cut]:
    """Partitions of at most about `capacity` rows. A larger bucket is shared out, if allowed."""
    found, first, rows = [], 0, 0
    for bucket in np.flatnonzero(counts).tolist():
        count = int(counts[bucket])
        if rows and rows + count > capacity:
            found.append(Cut(first, bucket))
            rows = 0
        if share and count > capacity:
            shares = -(-count // capacity)
            found += (Cut(bucket, bucket + 1, share, shares) for share in range(shares))
        else:
            first, rows = first if rows else bucket, rows + count
    return found + ([Cut(first, len(counts))] if rows else [])


def span(piece: Piece, cut: Cut) -> tuple[int, int]:
    """The rows of a chunk that belong to a cut."""
    start, stop = (int(rows_of(piece, "starts", at, at + 1)[0]) for at in cut[:2])
    # Rounding up and down by turns keeps the shares of many small chunks even.
    turn, size = start % cut.shares, stop - start
    first, last = ((size * share + turn) // cut.shares for share in (cut.share, cut.share + 1))
    return start + first, start + last


class Gathered(Mapping[str, Any]):
    """A partition that is read from its chunks a column at a time, with its `cut` and `index`."""

    def __init__(self, chunks: Sequence[Piece], cut: Cut, index: int, sliced: bool = False) -> None:
        self._chunks, self._sliced = chunks, sliced
        self._own = {"cut": cut, "index": index}

    def __getitem__(self, name: str) -> Any:
        if name in self._own:
            return self._own[name]
        if self._sliced:
            return joined([piece[name] for piece in self._chunks])
        cut: Any = self._own["cut"]
        return joined([rows_of(piece, name, *span(piece, cut)) for piece in self._chunks])

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._chunks[0] if name not in WHOLE)

    def __len__(self) -> int:
        return sum(1 for _ in self)
