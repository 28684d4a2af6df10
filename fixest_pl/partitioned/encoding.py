"""Turns the chunks into partitions of codes and numbers, sorted by the lead."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fixest_pl import _engine
from fixest_pl.estimate.data import key_column
from fixest_pl.partitioned.executors import Executor, Handle, Made
from fixest_pl.partitioned.layout import Group, Layout
from fixest_pl.partitioned.storage import Piece, as_frame, stored, take

Dictionaries = dict[Group, pl.DataFrame]
"""Each group's keys, a row for each global code."""


def dictionaries(
    executor: Executor, gathered: Sequence[Handle], groups: Sequence[Group]
) -> Dictionaries:
    partitions = [[piece] for piece in gathered]
    return executor.run("encoding the identifiers", _distinct, partitions, groups, merge=_union)[1]


def _encode(rows: Piece, group: Group) -> tuple[_engine.Factor, pl.DataFrame]:
    keys = as_frame(rows, group.keys)
    every = _engine.Rows(keys.height)
    factor = every.encode([key_column(series) for series in keys.get_columns()])
    return factor, keys[pl.Series(every.first_rows(factor))]


def _distinct(rows: Piece, groups: Sequence[Group]) -> Dictionaries:
    heavy = rows["cut"].shares > 1
    return {group: _encode(rows, group)[1] for group in groups if heavy or not group.local}


def _union(a: Dictionaries, b: Dictionaries) -> Dictionaries:
    both = {g: pl.concat([a[g], b[g]]).unique(maintain_order=True) for g in a.keys() & b.keys()}
    return {**a, **b, **both}


def hot_columns(layout: Layout) -> list[str]:
    """What a product with the reduced system reads."""
    names = [effect.group.name for effect in layout.effects]
    return [*names, *filter(None, [layout.weights])] if len(names) > 1 else []


def lead_key(name: str) -> str:
    """The column that has one of the lead's keys for each of its local levels."""
    return f"level {name}"


def encode(rows: Piece, layout: Layout, tables: Dictionaries, numbers: Sequence[str]) -> Made:
    lead = None if layout.lead is None else layout.effects[layout.lead].group
    heavy = rows["cut"].shares > 1
    columns: dict[str, Any] = {name: rows[name] for name in numbers}
    levels, labels, order = dict(layout.levels), {}, None
    for group in layout.levels:
        factor, distinct = _encode(rows, group)
        if group.local and not heavy:
            codes, levels[group] = np.arange(factor.levels), factor.levels
            if group == lead:
                order = _engine.partition.order(factor).astype(np.intp)
                labels = {lead_key(keys.name): stored(keys) for keys in distinct.get_columns()}
        else:
            table = tables[group].with_row_index("code")
            codes = distinct.join(table, on=group.keys, maintain_order="left")["code"].to_numpy()
        columns[group.name] = codes.astype(np.min_scalar_type(levels[group])).take(factor.codes())
    if order is not None:
        columns = {name: take(column, order) for name, column in columns.items()}
    about = {"heavy": heavy, "index": rows["index"], "levels": levels, "columns": list(columns)}
    count = len(columns[numbers[0]])
    return Made({**columns, **labels, **about, "rows": count}, None, hot_columns(layout))
