"""A fit as the `marginaleffects` package takes it."""

from __future__ import annotations

from typing import Any

import polars as pl

from fixest_pl.errors import FixestError, warn
from fixest_pl.report.selection import one_fit, optional
from fixest_pl.results.prediction import Prediction


def to_marginaleffects(fit: Any) -> Any:
    """`fit` as a model for `marginaleffects.avg_slopes`, `comparisons`, `predictions` and the like.

    Absorbed effects are held at their estimates. In a linear model they cancel from slopes and
    comparisons, whose standard errors are then exact; those of predictions are not. A nonlinear
    model with absorbed effects gives estimates without standard errors.
    """
    classes = optional("marginaleffects.classes", "to_marginaleffects()", "marginaleffects")
    fit = one_fit(fit, "to_marginaleffects")
    estimate, predictor = fit._estimate, fit._predictor("to_marginaleffects()")
    spec, info = estimate.spec, estimate.description
    data = fit.augment().drop("fitted", "resid")[fit.obs()]
    data = data.with_columns(pl.col(pl.String).cast(pl.Categorical))
    terms = (*spec.terms, *spec.endogenous)
    inputs = [v for term in terms for v in (term.value, *term.factors) if v is not None]
    regressors = list(dict.fromkeys(name for own in inputs for name in own.sources))
    if info.effects:
        valid = "are left out" if info.likelihood else "hold for slopes and comparisons only"
        warn(f"The absorbed effects are held at their estimates, so standard errors {valid}.")

    class Adapter(classes.ModelAbstract):  # type: ignore[name-defined]
        def get_vcov(self, vcov: Any = True) -> Any:
            if not isinstance(vcov, bool):
                raise FixestError("Choose standard errors beforehand, with fit.with_vcov(...).")
            known = vcov and not (info.effects and info.likelihood)
            return fit._raw_variance.matrix if known else None

        def get_exog(self, newdata: pl.DataFrame) -> pl.DataFrame:
            return newdata

        def get_predict(self, params: Any, newdata: pl.DataFrame) -> pl.DataFrame:
            other = estimate._replace(coef=params)
            how = Prediction(predictor, other, fit._raw_variance, "response", False, None, 0.95)
            rowid = pl.int_range(pl.len(), dtype=pl.Int32)
            return pl.DataFrame({"estimate": how.on(newdata)}).select(
                rowid=rowid, estimate="estimate"
            )

    # marginaleffects reads the variables from a formula, so it gets one that only lists them.
    variables = [*spec.outcome.sources[:1], *regressors]
    listed = " + ".join(f"`{name}`" for name in predictor.columns())
    vault = classes.ModelVault(
        coef=estimate.coef.copy(),
        coefnames=[own.name for own in info.coefficients],
        formula=f"`{variables[0]}` ~ {listed or 1}",
        modeldata=data,
        variable_names=variables,
    )
    return Adapter(fit, vault)
