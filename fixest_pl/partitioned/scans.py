"""Splits a query into queries over ranges of its files' rows, so that each worker reads its own.

That is sound only if every step works row by row, which is read off Polars' physical plan. Polars
has no call that slices a scan under a filter, so the slice is written into the serialised plan.
"""

from __future__ import annotations

import io
import json
import re
import warnings
from typing import Any

import polars as pl

from fixest_pl.errors import warn

_ROW_BY_ROW = ("multi-scan", "select", "with-columns", "filter", "simple-projection")
_FEWEST_ROWS = 1 << 16


def split(query: pl.LazyFrame, rows: int, threads: int) -> list[pl.LazyFrame]:
    """Queries of at most `rows` rows that add up to the query; none if it cannot be split."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = query.show_graph(engine="streaming", plan_stage="physical", raw_output=True)
            nodes = re.findall(r'^\d+ \[label="([\w-]+)', graph or "", re.MULTILINE)
            if "multi-scan" not in nodes:
                return []
            if nodes.count("multi-scan") == 1 and all(node in _ROW_BY_ROW for node in nodes):
                return _slices(json.loads(query.serialize(format="json")), rows, threads)
    except (pl.exceptions.PolarsError, LookupError, TypeError, ValueError):
        pass
    warn(
        "This query cannot be split among the workers, so its rows pass through this process. "
        "For workers to read for themselves, scan Parquet files and apply only row-by-row steps."
    )
    return []


def _slices(plan: Any, rows: int, threads: int) -> list[pl.LazyFrame]:
    node = plan
    while "Scan" not in node:
        [(kind, step)] = node.items()
        if kind not in ("IR", "Select", "HStack", "Filter", "MapFunction"):
            raise LookupError(kind)
        node = step["dsl" if kind == "IR" else "input"]
    scan = node["Scan"]["unified_scan_args"]
    if "Parquet" not in node["Scan"]["scan_type"] or scan["pre_slice"] is not None:
        raise LookupError("not all of some Parquet files")
    total = _query(node).select(pl.len()).collect().item()
    rows = min(rows, max(-(-total // threads), _FEWEST_ROWS))
    parts = []
    for offset in range(0, max(total, 1), rows):
        scan["pre_slice"] = {"Positive": {"offset": offset, "len": rows}}
        parts.append(_query(plan))
    return parts


def _query(plan: Any) -> pl.LazyFrame:
    return pl.LazyFrame.deserialize(io.StringIO(json.dumps(plan)), format="json")
