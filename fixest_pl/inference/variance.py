"""The variance of an estimate: bread, meat and small-sample correction."""

from __future__ import annotations

import math
from typing import NamedTuple

from fixest_pl import _engine
from fixest_pl.errors import DataError
from fixest_pl.estimate.record import Estimate, Floats
from fixest_pl.inference.corrections import parameters
from fixest_pl.inference.specification import Request


class Variance(NamedTuple):
    """Plain data, so that it can be saved."""

    matrix: Floats
    df: tuple[float, ...]
    """The degrees of freedom of each coefficient's t; infinite for the normal."""
    label: str
    """For printing: "IID", "Clustered (firm)", ..."""
    clusters: tuple[int, ...] = ()


def variance(estimate: Estimate, request: Request) -> Variance:
    description = estimate.description
    n, k, size = description.nobs, parameters(description), len(estimate.coef)
    spare = n - k if n > k else math.nan
    df = math.inf if description.likelihood else spare
    if request.kind == "iid":
        sums = estimate.sums
        dispersion = sums.get("dispersion", 1.0) if description.likelihood else sums["rss"] / spare
        return Variance(estimate.bread * dispersion, (df,) * size, "IID")
    live = estimate.rows("This variance")
    if request.kind == "hetero":
        meat = _engine.vcov.heteroskedastic(live.scores) * (n / spare)
        matrix = estimate.influence @ meat @ estimate.influence.T
        return Variance(matrix, (df,) * size, "Heteroskedasticity-robust")
    [keys] = request.clusters
    name, clusters = "^".join(key.name for key in keys), live.setup.factor(keys)
    count = clusters.levels
    if count < 2:
        raise DataError(f"{name} has one cluster. Cluster by a variable with more values.")
    for effect, factor in zip(description.effects, live.setup.sample.factors, strict=True):
        if effect.intercept and factor.is_nested_in(clusters):
            k -= effect.levels - 1
    scale = count / (count - 1) * (n - 1) / (n - k if n > k else math.nan)
    meat = _engine.vcov.clustered(live.scores, clusters) * scale
    matrix = estimate.influence @ meat @ estimate.influence.T
    df = math.inf if description.likelihood else count - 1.0
    return Variance(matrix, (df,) * size, f"Clustered ({name})", (count,))
