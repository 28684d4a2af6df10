"""Fit statistics, computed when asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from fixest_pl.errors import choose
from fixest_pl.inference.corrections import parameters

if TYPE_CHECKING:
    from fixest_pl.results.fit import Fit


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 0 else math.nan


def fitstat(fit: Fit, names: Sequence[str]) -> dict[str, Any]:
    description, sums = fit._estimate.description, fit._estimate.sums
    n, k = description.nobs, parameters(description)
    known = {
        "n": n,
        "r2": 1 - _share(sums["rss"], sums["tss"]),
        "ar2": 1 - _share(sums["rss"], sums["tss"]) * _share(n - 1, n - k),
        "wr2": 1 - _share(sums["rss"], sums["wss"]) if description.effects else None,
        "rmse": math.sqrt(sums["rss"] / sums["weight"]),
    }
    return {name: known[choose("fitstat", name, known)] for name in names}


def glance_schema(likelihood: bool) -> dict[str, Any]:
    """The columns of `glance`, which must be known before a lazy fit runs."""
    return {"nobs": pl.Int64, **dict.fromkeys(("r2", "ar2", "wr2", "rmse"), pl.Float64)}


def glance(fit: Fit) -> dict[str, Any]:
    return {"nobs": fit.nobs, **fitstat(fit, ("r2", "ar2", "wr2", "rmse"))}
