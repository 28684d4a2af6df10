"""A fitted model. Its methods are accessors; analyses are functions that take a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import polars as pl

from fixest_pl.errors import choose
from fixest_pl.estimate.description import Description
from fixest_pl.estimate.record import Estimate, Floats, on_all_rows
from fixest_pl.formula import coefficient_name
from fixest_pl.inference import specification, statistics
from fixest_pl.inference.variance import Variance, variance
from fixest_pl.results import tidy

if TYPE_CHECKING:
    from fixest_pl.results.fits import Fits


class ByTerm(dict[str, float]):
    """A dict by term that also finds a term as the formula spelled it: `I(x^2)`, `x1 : x2`."""

    def __missing__(self, key: str) -> float:
        name = coefficient_name(key) if isinstance(key, str) else key
        if name not in self:
            raise KeyError(key)
        return self[name]


class Fit:
    """The result of one estimation. Estimators make it; it is immutable."""

    __slots__ = ("__weakref__", "_estimate", "_model", "_request", "_variance")

    def __init__(
        self, estimate: Estimate, variance: Variance, request: specification.Request, model: Any
    ) -> None:
        self._estimate = estimate
        self._variance = variance
        self._request = request
        self._model = model

    @property
    def _info(self) -> Description:
        return self._estimate.description

    @property
    def _terms(self) -> list[str]:
        return [coefficient.name for coefficient in self._info.coefficients]

    @property
    def nobs(self) -> int:
        """The rows used, or the sum of their frequency weights."""
        return self._info.nobs

    def _column(self, name: str) -> dict[str, float]:
        own = self._variance
        numbers = tidy.numbers(self._estimate.coef, own.matrix.diagonal(), own.df, 0.95)
        return ByTerm(zip(self._terms, numbers[name].tolist(), strict=True))

    def coef(self) -> dict[str, float]:
        """The coefficients, by term."""
        return ByTerm(zip(self._terms, self._estimate.coef.tolist(), strict=True))

    def se(self) -> dict[str, float]:
        """The standard errors, by term."""
        return self._column("std_error")

    def tstat(self) -> dict[str, float]:
        """The coefficients over their standard errors, by term."""
        return self._column("statistic")

    def pvalue(self) -> dict[str, float]:
        """The two-sided p-values, by term."""
        return self._column("p_value")

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """A row for each coefficient, with its test and its confidence interval at `level`."""
        own = self._variance
        return tidy.table(self._terms, self._estimate.coef, own.matrix.diagonal(), own.df, level)

    def confint(self, level: float = 0.95) -> pl.DataFrame:
        """Each term's confidence interval."""
        return self.tidy(level).select("term", "conf_low", "conf_high")

    def glance(self) -> pl.DataFrame:
        """One row of fit statistics."""
        schema = statistics.glance_schema(self._info.likelihood)
        return pl.DataFrame([statistics.glance(self)], schema=schema)

    def augment(self) -> pl.DataFrame:
        """The data with `fitted` and `resid`, which are null on the rows that were dropped."""
        data = self._estimate.rows("augment()").setup.data
        names = list(data.source.schema)
        whole = data.source.extend(data.frame, names)[:, names]
        return whole.with_columns(self._on_all_rows("fitted"), self._on_all_rows("resid"))

    def _on_all_rows(self, what: str, type: str = "response") -> pl.Series:
        values = self.fitted(type) if what == "fitted" else self.resid(type)
        return on_all_rows(self._estimate.rows(what).setup, what, values.to_numpy())

    def vcov(self) -> Floats:
        """The coefficients' variance matrix."""
        return self._variance.matrix.copy()

    def with_vcov(self, vcov: Any = None, ssc: Any = None) -> Fit:
        """The same fit with other standard errors. Nothing is estimated again."""
        data = self._estimate.rows("with_vcov()").setup.data
        request = specification.request(vcov, ssc, data.plan, data.source.schema)
        data.add((*request.keys, *request.numbers))
        return Fit(self._estimate, variance(self._estimate, request), request, self._model)

    def resid(self, type: str = "response") -> pl.Series:
        """The residuals of the rows used: "response", "deviance", "pearson" or "working"."""
        type = choose("type", type, ("response", "deviance", "pearson", "working"))
        return pl.Series("resid", self._estimate.rows("resid()").response.residuals(type))

    def fitted(self, type: str = "response") -> pl.Series:
        """The fitted values of the rows used, on the "response" or the "link" scale."""
        type = choose("type", type, ("response", "link"))
        return pl.Series("fitted", self._estimate.rows("fitted()").response.fitted(type))

    def obs(self) -> pl.Series:
        """The rows used, counted from 0."""
        return pl.Series("obs", self._estimate.rows("obs()").setup.sample.rows.numbers())

    def deviance(self) -> float:
        """The deviance; for a linear model, the residual sum of squares."""
        return self._estimate.sums["deviance" if self._info.likelihood else "rss"]

    def fitstat(self, *names: str) -> dict[str, Any]:
        """The named statistics in one flat dict, with keys such as "r2" and "wald.stat"."""
        return statistics.fitstat(self, names)

    def first_stage(self) -> Fits:
        """The first stage of each endogenous regressor, with this fit's kind of variance."""
        from fixest_pl.estimate.first_stage import first_stages
        from fixest_pl.results.fits import Fits

        request, stages = self._request, first_stages(self._estimate)
        return Fits(Fit(stage, variance(stage, request), request, self._model) for stage in stages)

    def __repr__(self) -> str:
        from fixest_pl.results.summary import fit_text

        return fit_text(self)

    def _repr_html_(self) -> str | None:
        from fixest_pl.results.summary import fit_html

        return fit_html(self)


def finish(estimate: Estimate, request: specification.Request, model: Any) -> Fit:
    """An estimate as a fit, with the variance asked for."""
    return Fit(estimate, variance(estimate, request), request, model)
