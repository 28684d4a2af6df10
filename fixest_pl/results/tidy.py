"""The table of coefficients, for one fit or for many at once."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from fixest_pl import _engine
from fixest_pl.errors import FixestError
from fixest_pl.estimate.record import Floats

_NUMBERS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
SCHEMA: dict[str, Any] = {"term": pl.String, **dict.fromkeys(_NUMBERS, pl.Float64)}


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise FixestError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def numbers(
    coef: Floats, variances: Floats, df: Sequence[float], level: float
) -> dict[str, Floats]:
    """The numeric columns, from each estimate's variance and degrees of freedom."""
    check_level(level)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(variances)
        statistic = coef / error
    p_value = np.array(_engine.t_tail(statistic.tolist(), df))
    margin = error * _engine.t_critical(1 - level, df)
    columns = (coef.copy(), error, statistic, p_value, coef - margin, coef + margin)
    return dict(zip(_NUMBERS, columns, strict=True))


def table(
    terms: Sequence[str], coef: Floats, variances: Floats, df: Sequence[float], level: float
) -> pl.DataFrame:
    columns = [pl.Series(name, own) for name, own in numbers(coef, variances, df, level).items()]
    return pl.DataFrame([pl.Series("term", terms, pl.String), *columns])
