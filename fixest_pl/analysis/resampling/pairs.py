"""The pairs bootstrap: draws rows or whole clusters with replacement, and fits the model again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fixest_pl.analysis.arguments import live_part
from fixest_pl.analysis.resampling import draws as drawing
from fixest_pl.analysis.resampling.refit import alone, refit, replicate, successes, taking
from fixest_pl.analysis.resampling.units import INDEPENDENT_ROWS, Keys, Units, find_units, robust_to
from fixest_pl.errors import DataError, FixestError, choose
from fixest_pl.estimate.record import Estimate, Floats
from fixest_pl.estimate.sampling import set_up
from fixest_pl.formula import Variable
from fixest_pl.results.fit import Fit, finish
from fixest_pl.results.tidy import check_level

Counts = NDArray[np.int64]
# Numbers the copies of a cluster.
_COPY = Variable("(copy)", ())
_DRAWN = Variable("(times drawn)", ())


def draw_counts(master: int, draw: int, units: int) -> Counts:
    """How often each unit is drawn."""
    return np.bincount(drawing.stream(master, draw).integers(units, size=units), minlength=units)


class Resampler:
    """Fits a model on copies of its units.

    A cluster that is drawn twice is two clusters, and so is every group that lies within it.
    """

    def __init__(self, fit: Fit, units: Units) -> None:
        self._fit, self._units, self._setup = fit, units, alone(fit)
        self._rows = self._setup.sample.rows.numbers()
        self._labels = units.labels[units.factor.codes()]
        spec, plan = fit._estimate.spec, self._setup.data.plan
        effects = tuple(replace(effect, keys=self._apart(effect.keys)) for effect in spec.effects)
        request = fit._request
        if not (request.clusters or request.kind in INDEPENDENT_ROWS):
            # Lags and distances between copies of a cluster mean nothing.
            request = robust_to(fit, units.keys)._request
        self._plan = plan._replace(specs=(replace(spec, effects=effects),))
        self._request = request._replace(clusters=tuple(map(self._apart, request.clusters)))
        self._variables = list(dict.fromkeys((*plan.variables(), *request.keys, *request.numbers)))
        self.weights = (
            self._setup.sample.weights() if plan.options.frequency and not units.keys else None
        )
        """Where rows are drawn and stand for several observations each, how many."""

    def _apart(self, keys: Keys) -> Keys:
        """Keys that tell a cluster's copies apart, if their groups lie within the clusters."""
        units = self._units
        nested = units.keys and self._setup.factor(keys).is_nested_in(units.factor)
        return (*keys, _COPY) if nested else keys

    def estimate(self, counts: Counts) -> Estimate:
        """The model on data that have each unit `counts` times."""
        copies = counts[self._labels]
        repeats = copies if self.weights is None else np.minimum(copies, 1)
        rows = np.repeat(self._rows, repeats)
        data = taking(self._setup.data, pl.Series(rows), self._variables)
        starts = np.repeat(np.cumsum(repeats) - repeats, repeats)
        data.series[_COPY.name] = pl.Series(_COPY.name, np.arange(len(rows)) - starts)
        data.plan = self._plan
        if self.weights is not None:
            data.series[_DRAWN.name] = pl.Series(_DRAWN.name, copies[copies > 0])
            data.plan = self._plan._replace(weights=_DRAWN)
        [setup] = set_up(data, self._fit._model.estimator.bounds)
        return refit(self._fit, setup)

    def fit(self, counts: Counts) -> Fit:
        return finish(self.estimate(counts), self._request, self._fit._model)

    def draw(self, master: int, number: int) -> Counts:
        if self.weights is None:
            return draw_counts(master, number, self._units.total)
        total = self.weights.sum()
        return drawing.stream(master, number).multinomial(int(total), self.weights / total)


def bootstrap(
    fit: Fit,
    statistic: Callable[[Fit], Any] | None = None,
    *,
    cluster: Any = None,
    draws: int = 999,
    interval: str = "percentile",
    level: float = 0.95,
    seed: int | None = None,
    keep_replicates: bool = False,
) -> pl.DataFrame:
    """The pairs or cluster bootstrap of any statistic of a fit.

    A draw in which the model cannot be fitted with all its terms is left out, with a warning.

    Args:
        fit: Of any estimator.
        statistic: Takes a fit and gives a number, a sequence of numbers or a dict of them. By
            default, the coefficients.
        cluster: The clusters to draw; by default the fit's own, or single rows if it has none.
        draws: The number of draws, each of which costs a fit.
        interval: "percentile", "basic" (the percentiles reflected around the estimate) or "normal".
        level: Of the interval.
        seed: Fixes the draws.
        keep_replicates: Adds a column `replicates`, with each draw's value.

    Returns:
        `term`, `estimate`, `std_error`, `bias`, `conf_low`, `conf_high` and the `draws` used.
    """
    live_part(fit, "bootstrap()")
    if statistic is not None and not callable(statistic):
        raise FixestError('statistic must be a function of a fit: lambda fit: fit.coef()["x"].')
    draws, master = drawing.check_draws(draws), drawing.master_seed(seed)
    choose("interval", interval, ("percentile", "basic", "normal"))
    check_level(level)
    observed = _named(fit.coef() if statistic is None else statistic(fit))
    resampler = Resampler(fit, find_units([fit], cluster)[0])

    def draw(number: int) -> Floats:
        counts = resampler.draw(master, number)
        if statistic is None:
            return resampler.estimate(counts).coef
        found = _named(statistic(resampler.fit(counts)))
        if found.keys() != observed.keys():
            raise DataError("The statistic has other entries than for the original fit.")
        return np.array([found[name] for name in observed])

    replicates = replicate(draw, draws, len(observed))
    used, estimate = successes(replicates), np.array(list(observed.values()))
    error = used.std(axis=0, ddof=1)
    # With 999 draws, these quantiles are the 25th and the 975th in order.
    low, high = np.quantile(used, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    if interval == "basic":
        low, high = 2 * estimate - high, 2 * estimate - low
    elif interval == "normal":
        from statistics import NormalDist

        margin = error * NormalDist().inv_cdf((1 + level) / 2)
        low, high = estimate - margin, estimate + margin
    table = pl.DataFrame(
        {
            "term": list(observed),
            "estimate": estimate,
            "std_error": error,
            "bias": used.mean(axis=0) - estimate,
            "conf_low": low,
            "conf_high": high,
            "draws": [len(used)] * len(observed),
        }
    )
    return drawing.with_replicates(table, replicates, keep_replicates)


def _named(value: Any) -> dict[str, float]:
    """What a statistic gave, as numbers by name."""
    names = list(map(str, value)) if isinstance(value, Mapping) else None
    try:
        numbers = np.asarray(value if names is None else list(value.values()), dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if value is None or numbers.ndim > 1 or numbers.size == 0:
        raise FixestError(
            "The statistic must give a number, a sequence of numbers or a dict of them, not "
            f"{repr(value)[:80]}."
        )
    if numbers.ndim == 0:
        return {"statistic": float(numbers)}
    return dict(zip(names or map(str, range(len(numbers))), numbers.tolist(), strict=True))
