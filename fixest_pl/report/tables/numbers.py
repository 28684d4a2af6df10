"""How many digits a table's numbers get."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from fixest_pl.errors import FixestError
from fixest_pl.report.tables.style import TableStyle
from fixest_pl.report.text import Text, as_text, numeral
from fixest_pl.results.formatting import decimals, significant

Digits = Callable[[float], str]


def _automatic(value: float) -> str:
    """Four digits; below 1, four decimals, or as many more as show two digits."""
    if value == 0 or not math.isfinite(value) or abs(value) >= 0.99995:
        return significant(value, 4)
    return decimals(value, 4) if abs(value) >= 0.001 else significant(value, 2)


def read_digits(given: Any, option: str) -> Digits:
    """From None, a number of significant digits (also "s3"), or of decimals ("r3")."""
    if given is None:
        return _automatic
    found = re.fullmatch(r"(r|s|)(\d\d?)", str(given))
    if found is None or not (found[1] != "r") <= int(found[2]) <= 15:
        raise FixestError(
            f"{option} must be up to 15 significant digits, such as 3, or decimals, such as "
            f'"r3"; not {given!r}.'
        )
    if found[1] == "r":
        return functools.partial(decimals, places=int(found[2]))
    return functools.partial(significant, digits=int(found[2]))


def cell_text(value: Any, digits: Digits, style: TableStyle) -> Text:
    """A statistic, or a value in one of the user's lines. A missing number is blank."""
    if isinstance(value, bool | np.bool_):
        return style.yes if value else style.no
    if isinstance(value, Integral):
        # A comma would spoil a year.
        return numeral(f"{int(value):,}" if abs(int(value)) > 9999 else str(value))
    if isinstance(value, Real):
        return "" if math.isnan(value) else numeral(digits(float(value)))
    return as_text(value)
