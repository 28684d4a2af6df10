"""The user's data as a `Source`, from which only the columns in use are read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from fixest_pl.errors import DataError
from fixest_pl.estimate.data import Source
from fixest_pl.estimate.plan import Schema
from fixest_pl.formula import column


class Eager:
    def __init__(self, frame: pl.DataFrame) -> None:
        # A clone shares the memory, and keeps later changes to the user's frame out of the fit.
        self._frame = frame.clone()
        self.schema: Schema = dict(zip(frame.columns, frame.dtypes, strict=True))

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        return self._frame

    def extend(self, frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        return self._frame


class Lazy:
    def __init__(self, query: pl.LazyFrame, **collect: Any) -> None:
        self.query = query
        self.schema: Schema = query.collect_schema()
        self._collect = collect

    def read(self, columns: Sequence[str]) -> pl.DataFrame:
        return self.query.select(map(column, columns)).collect(**self._collect)

    def extend(self, frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        again = self.read(list(dict.fromkeys([*frame.columns, *columns])))
        if not again[:, frame.columns].equals(frame):
            raise DataError("The query gave other rows when it ran again. Collect it, then fit.")
        return again


def source(data: Any) -> Source:
    if isinstance(data, pl.LazyFrame):
        return Lazy(data)
    return Eager(data if isinstance(data, pl.DataFrame) else pl.DataFrame(data))
