"""Average partial effects of a likelihood model, with delta-method standard errors.

An effect is τ = Σ pᵢΔᵢ / Σ pᵢ, where Δ is the change in the mean between two values of a
variable. It depends on the fixed effects as well as on β, and its influence on row i is sᵢhᵢ, with

    h = PΨ + X̃ (X̃'WX̃)⁻¹ (∂τ/∂β − X'W PΨ),    Ψ = (∂τ/∂η) / w,

where s is the row's score and P projects on the effects. Any sandwich can be made of those.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from fixest_pl import _engine
from fixest_pl.errors import DataError, FixestError, suggest, warn
from fixest_pl.estimate.record import Floats
from fixest_pl.formula import Variable, evaluate, needs_panel
from fixest_pl.inference.correlated import with_chosen_lag
from fixest_pl.inference.variance import variance
from fixest_pl.likelihood import bias
from fixest_pl.likelihood.task import Response, eligible_rows
from fixest_pl.results import tidy
from fixest_pl.results.fit import Fit
from fixest_pl.results.prediction import Rows
from fixest_pl.results.predictor import term_tables

_STEP = 1e-5
_MOST_LEVELS = 200


class _Contrast(NamedTuple):
    name: str
    high: Rows
    low: Rows
    distance: Floats | float = 1.0


def partial_effects(
    fit: Fit, variables: str | Sequence[str] | None = None, *, level: float = 0.95
) -> pl.DataFrame:
    """The average effect of each variable on the mean outcome, in the columns of `tidy()`.

    A continuous variable has its derivative, through all the terms that it enters. One that is 0
    or 1 has the change from 0 to 1, and each level of a factor has the change from the reference.
    Rows dropped as perfectly fitted count, with an effect of 0. Standard errors are of the fit's
    kind, hold the regressors fixed, and include the noise in the fixed effects.

    Args:
        fit: From `feglm`, `fepois`, `femlm`, `fenegbin` or `bias_correct`.
        variables: By default, all that enter the regressors and not the fixed effects.
        level: That of the confidence intervals.
    """
    tidy.check_level(level)
    response = fit._estimate.rows("partial_effects()").response if isinstance(fit, Fit) else None
    if not isinstance(response, Response) or fit._estimate.family.nonlinear is not None:
        raise FixestError("partial_effects takes one fit of feglm, fepois, femlm or fenegbin.")
    if fit._request.kind not in ("iid", "hetero", "cluster", "nw", "dk", "conley"):
        raise FixestError('partial_effects has no such vcov. Use with_vcov("hetero") or clusters.')
    model = _Model(fit, response)
    known = model.variables()
    wanted = [variables] if isinstance(variables, str) else variables
    names: list[str] = []
    found: list[tuple[float, Floats]] = []
    for name in known if wanted is None else wanted:
        if name not in known:
            raise FixestError(f"{name!r} is no variable of the regressors. {suggest(name, known)}")
        try:
            own = {c.name: model.effect(c) for c in model.contrasts(known[name])}
        except DataError as error:
            if wanted is not None:
                raise DataError(f"{name} has no partial effect: {error}.") from None
            warn(f"{name} is left out of the partial effects: {error}.")
        else:
            names += own
            found += own.values()
    if not found:
        return pl.DataFrame(schema=tidy.SCHEMA)
    effects = np.array([effect for effect, _ in found])
    return tidy.table(names, effects, *model.variances([h for _, h in found]), level)


class _Model:
    """A fit's index at other values of its variables."""

    def __init__(self, fit: Fit, response: Response) -> None:
        self.fit, self.engine, self.task = fit, response.engine, response.task
        setup, spec = self.task.setup, self.task.spec
        self.data, self.used = setup.data, setup.sample.rows.numbers()
        self.tables = term_tables(fit._estimate, self.task.columns.blocks)
        self.offsets = self.data.plan.offsets(spec)
        self.factors = [factor for term in spec.terms for factor in term.factors]
        self.values = [term.value for term in spec.terms if term.value is not None]
        read = (*self.factors, *self.values, *self.offsets)
        series = {own.name: self.data.series[own.name].gather(self.used) for own in read}
        self.observed = Rows(series, len(self.used))
        self.rest = self.engine.values("link") - self._index(self.observed)
        self.weights = self.engine.weights()

        eligible, prior = eligible_rows(setup, spec), setup.sample.weights()
        total = float(len(eligible))
        if self.data.plan.weights is not None:
            total = eligible.gather(self.data.number(self.data.plan.weights)).sum()
        # A singleton's effect is unknown, not 0; in a binary model it is at a bound as well.
        if setup.sample.singletons:
            total *= 1 - setup.sample.singletons / len(eligible)
        self.shares = (np.ones(len(self.used)) if prior is None else prior) / total

        live = fit._estimate.rows("partial_effects()")
        self.triangle = live.triangle
        self.bread = self.engine.parts()[1] if fit._info.has_theta else fit._estimate.bread

    def variables(self) -> dict[str, Variable]:
        """The data's columns; a lag, or a factor that is computed, stands for itself."""
        found: dict[str, Variable] = {}
        for term in self.task.spec.terms:
            found.update((factor.name, factor) for factor in term.factors)
            if term.value is not None and needs_panel(term.value):
                found[term.value.name] = term.value
            elif term.value is not None:
                found.update((name, Variable(name, (name,))) for name in term.value.sources)
        return found

    def _at(self, variable: Variable, values: pl.Series) -> Rows:
        """The sample with other values of one variable."""
        changed: Mapping[str, pl.Series] = {}
        if variable.recipe is None:
            moved = [
                own
                for own in (*self.values, *self.offsets)
                if variable.name in own.sources and not needs_panel(own)
            ]
            sources = {name for own in moved for name in own.sources}
            columns = {name: self.data.frame[name].gather(self.used) for name in sources}
            frame = pl.DataFrame({**columns, variable.name: values})
            changed, _ = evaluate(moved, frame, learned=self.data.learned)
        return Rows({**self.observed.series, **changed, variable.name: values}, len(values))

    def contrasts(self, variable: Variable) -> Iterator[_Contrast]:
        name, effects = variable.name, self.task.spec.effects
        absorbed = [own for effect in effects for own in (*effect.keys, *effect.slopes)]
        if any(name in (own.name, *own.sources) for own in absorbed):
            raise DataError("it enters the fixed effects")
        for table in self.tables:
            parts = [*table.term.factors, *([table.term.value] if table.term.value else [])]
            if (table.places < 0).any() and any(name in (p.name, *p.sources) for p in parts):
                raise DataError(f"its term {table.term.name} was dropped as collinear")
        whole = self.data.frame[name] if variable.recipe is None else self.data.series[name]
        series = whole.gather(self.used)
        if variable in self.factors or not series.dtype.is_numeric():
            yield from self._levels(variable, series)
            return
        x = series.cast(pl.Float64).to_numpy()
        if np.isin(x, (0, 1)).all():
            high, low = (pl.Series(np.full(len(x), value)) for value in (1.0, 0.0))
            yield _Contrast(name, self._at(variable, high), self._at(variable, low))
            return
        # Steps are relative for a positive variable, so that its logarithm stays defined.
        size = np.abs(x) + (0.0 if x.min() > 0 else min(1.0, np.abs(x).mean()))
        step = _STEP * np.minimum(size, x.std() or np.inf)
        high_rows, low_rows, far, back = (
            self._at(variable, pl.Series(x + times * step)) for times in (1, -1, 2, -2)
        )
        near = self._index(high_rows) - self._index(low_rows)
        bend = (self._index(far) - self._index(back)) / 2 - near
        if not np.abs(bend).max() < 0.01 * np.abs(near).max():
            raise DataError("the model has no derivative in it; make a column of each such term")
        yield _Contrast(name, high_rows, low_rows, (x + step) - (x - step))

    def _levels(self, variable: Variable, series: pl.Series) -> Iterator[_Contrast]:
        levels = series.unique().sort()
        if len(levels) > _MOST_LEVELS:
            raise DataError(f"it has more than {_MOST_LEVELS} levels")
        references = {
            str(part.level)
            for coefficient in self.fit._estimate.description.references
            for part in coefficient.parts
            if part.variable == variable.name
        }
        base = next((at for at, own in enumerate(levels) if str(own) in references), 0)
        low = self._at(variable, levels.new_from_index(base, len(series)))
        for at, own in enumerate(levels):
            if at != base:
                high = self._at(variable, levels.new_from_index(at, len(series)))
                name = variable.name if series.dtype == pl.Boolean else f"{variable.name}::{own}"
                yield _Contrast(name, high, low)

    def _index(self, rows: Rows) -> Floats:
        total, coef = np.zeros(rows.height), np.append(self.fit._estimate.coef, 0.0)
        for table in self.tables:
            at, value = rows.term(table)
            total += np.append(coef[table.places], 0.0)[at] * value
        return sum(map(rows.number, self.offsets), total)

    def _cross(self, rows: Rows, multipliers: Floats) -> Floats:
        """X'm, for the regressors X at these rows."""
        size = len(self.bread)
        total = np.zeros(size + 1)
        for table in self.tables:
            at, value = rows.term(table)
            places = np.append(table.places, -1)[at] % (size + 1)
            total += np.bincount(places, value * multipliers, size + 1)
        return total[:size]

    def effect(self, contrast: _Contrast) -> tuple[float, Floats]:
        """τ and h."""
        shares, engine = self.shares / contrast.distance, self.engine
        high, low = (self.rest + self._index(rows) for rows in (contrast.high, contrast.low))
        effect = shares @ (engine.values("mean", high) - engine.values("mean", low))
        if not np.isfinite(effect):
            raise DataError("the model has no value at some of its levels, given the other terms")
        up, down = (shares * engine.values("first", eta) for eta in (high, low))
        gradient = self._cross(contrast.high, up) - self._cross(contrast.low, down)
        projected = self._projected(up - down)
        direction = self.bread @ (gradient - self._cross(self.observed, self.weights * projected))
        kept = [at for at, own in enumerate(self.triangle.independent[:-1]) if own]
        [through_coef] = self.triangle.within.columns([[*zip(kept, direction, strict=True)]])

        lags = self.fit._model.estimator.bias_lags
        if lags is not None:  # β is corrected, which leaves the effects' own part of the bias
            bend = shares * (engine.values("second", high) - engine.values("second", low))
            pull = self.weights * projected
            effect -= bend @ bias.noise(engine, self.task) / 2 - pull @ bias.skew(engine, self.task)
            effect -= (up - down - pull) @ bias.feedback(engine, self.task.setup, lags)
        return float(effect), projected + through_coef

    def _projected(self, slopes: Floats) -> Floats:
        """PΨ, for the derivatives `slopes` of τ in η."""
        absorber, weights = self.triangle.within.absorber, self.weights
        if self.fit._estimate.family.name.endswith("binomial"):
            # A row that is all but certain need not be so at other values, and its Ψ is vast.
            weights = np.maximum(weights, 1e-9 * weights.mean())
            absorber = absorber.for_sample(absorber.sample.with_weights(weights))
        psi = slopes / weights
        return psi - absorber.absorb([_engine.Term.stored(psi)]).columns([[(0, 1.0)]])[0]

    def variances(self, influences: Sequence[Floats]) -> tuple[Floats, tuple[float, ...]]:
        """Each effect's variance and degrees of freedom."""
        estimate, variances, df = self.fit._estimate, [], []
        live = estimate.rows("partial_effects()")
        request = with_chosen_lag(estimate, self.fit._request)
        for h in influences:
            scores = self.engine.scores_of([_engine.Term.stored(h)])
            own = estimate._replace(
                coef=np.zeros(1),
                bread=np.array([[self.weights @ h**2]]),
                influence=np.ones((1, 1)),
                live=live._replace(scores=scores),
            )
            found = variance(own, request)
            variances.append(found.matrix[0, 0])
            df.append(found.df[0])
        return np.array(variances), tuple(df)
