"""Dense design matrices straight from the formula package, with no engine in between."""

import json

import numpy as np
import polars as pl

from fixest_pl import formula as fm


def specs(text, data, env=None, dialect="fixest"):
    return fm.bind(fm.parse(text, dialect=dialect), data.schema, env)


def variables(terms):
    return [v for term in terms for v in (term.value, *term.factors) if v is not None]


def design(text, data, env=None, *, panel=None, dialect="fixest"):
    """The regressors by name, with NaN on every row that has a missing value."""
    (spec,) = specs(text, data, env, dialect)
    columns, learned = fm.evaluate([spec.outcome, *variables(spec.terms)], data, panel=panel)
    json.dumps(learned, allow_nan=False)
    complete = np.ones(data.height, bool)
    for series in columns.values():
        present = series.is_finite() if series.dtype.is_float() else series.is_not_null()
        complete &= present.fill_null(False).to_numpy()
    found = {}
    for term in spec.terms:
        value = np.ones(data.height)
        if term.value is not None:
            value = columns[term.value.name].cast(pl.Float64).to_numpy()
        value = np.where(complete, value, np.nan)
        if not term.factors:
            found[term.name] = value
            continue
        rows = pl.DataFrame({str(k): columns[f.name] for k, f in enumerate(term.factors)})
        cells = rows.filter(complete).unique().sample(fraction=1, shuffle=True, seed=1)
        layout = term.coding.layout(cells.get_columns())
        cells = cells.with_columns(column=layout.column)
        column = rows.join(cells, rows.columns, how="left", maintain_order="left")["column"]
        for k, coefficient in enumerate(layout.coefficients):
            found[coefficient.name] = value * (column.fill_null(-1).to_numpy() == k)
    return found


def names(text, data, env=None, **options):
    return list(design(text, data, env, **options))


def computed(expression, data, env=None, **options):
    """One expression's column, in its own type."""
    variable = fm.variable("~" + expression, data.schema, env, role="test", key=True)
    return fm.evaluate([variable], data, **options)[0][variable.name]


def panel_of(data, spec="~id + t", **options):
    unit, (time,) = fm.keys(spec, data.schema, role="panel_id")
    return fm.Panel(unit, time, **options)
