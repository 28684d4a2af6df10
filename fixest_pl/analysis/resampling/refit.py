"""Fits a model again on other rows or with other values, from the variables that it has already
computed: lags and splines stay as they were in the original data."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from fixest_pl.errors import ConvergenceError, DataError, FixestError, FixestWarning, warn
from fixest_pl.estimate.data import Data
from fixest_pl.estimate.record import Estimate, Floats
from fixest_pl.estimate.sampling import Setup
from fixest_pl.formula import Variable
from fixest_pl.frames.inputs import source
from fixest_pl.results.fit import Fit


def alone(fit: Fit) -> Setup:
    """The fit's setup, without the other models of its call, on data that may be altered."""
    setup = fit._estimate.rows("Resampling").setup
    data = copy.copy(setup.data)
    data.plan = data.plan._replace(specs=(fit._estimate.spec,), subset=None, split=None)
    estimator = getattr(fit._model, "estimator", None)
    if estimator is None or estimator.name != fit._info.estimator:
        raise FixestError(
            f"A fit from {fit._info.estimator} cannot be resampled: its coefficients are not those "
            "of one regression on its data. Resample the data and repeat all steps."
        )
    return replace(setup, data=data, models=[0], cache=dict(setup.cache))


def taking(data: Data, rows: pl.Series, variables: Sequence[Variable]) -> Data:
    """Some rows of the data, in any order and with repeats, with these variables alone."""
    other = copy.copy(data)
    columns = {name: None for variable in variables for name in variable.sources}
    other.frame = pl.DataFrame([data.frame[name].gather(rows) for name in columns])
    other.source, other.subset, other._columns = source(other.frame), None, {}
    other.series = {
        v.name: other.frame[v.sources[0]]
        if v.recipe is None and v.sources
        else data.series[v.name].gather(rows)
        for v in variables
    }
    return other


def refit(fit: Fit, setup: Setup) -> Estimate:
    """The fit's model on `setup`. It must have the same coefficients, or they mean other things."""
    [[estimate]] = fit._model.estimator.fit([setup])
    if isinstance(estimate, DataError):
        raise estimate
    if not estimate.description.converged:
        raise ConvergenceError("The fit did not converge.")
    terms = [coefficient.name for coefficient in estimate.description.coefficients]
    if terms != fit._terms:
        changed = sorted(set(terms).symmetric_difference(fit._terms))
        raise DataError(f"The model's terms changed ({', '.join(changed[:5])}).")
    return estimate


def replicate(draw: Callable[[int], Floats], draws: int, width: int) -> Floats:
    """A row of statistics for each draw. That of a draw that fails is NaN, with one warning."""
    rows, reason = np.full((draws, width), np.nan), "A statistic was not finite."
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FixestWarning)
        for number in range(draws):
            try:
                rows[number] = draw(number)
            except (DataError, ConvergenceError) as error:
                reason = str(error)
    failed = ~np.isfinite(rows).all(axis=1)
    rows[failed] = np.nan
    if draws - failed.sum() < 2:
        raise DataError(f"{failed.sum():,} of {draws:,} draws failed. {reason}")
    if failed.any():
        warn(f"{failed.sum():,} of {draws:,} draws failed and are left out. {reason}")
    return rows


def successes(rows: Floats) -> Floats:
    return rows[~np.isnan(rows[:, 0])]
