"""Checks of the arguments that tests on a fit share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from fixest_pl.errors import FixestError, suggest
from fixest_pl.formula import coefficient_name
from fixest_pl.results.fit import live_part

__all__ = ["find_term", "finite", "listed", "live_part", "place_of"]


def finite(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise FixestError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def find_term(term: Any, terms: Sequence[str]) -> int | None:
    """The place of a term, spelled as in the fit or as in the formula."""
    if not isinstance(term, str):
        raise FixestError(f"A term is named by text, not by {term!r}.")
    names = [term] if term in terms else [name := coefficient_name(term), f"fit_{name}"]
    return next((terms.index(name) for name in names if name in terms), None)


def place_of(term: Any, terms: Sequence[str]) -> int:
    place = find_term(term, terms)
    if place is None:
        raise FixestError(f"The fit has no coefficient {term!r}. {suggest(term, terms)}")
    return place


def listed(terms: Any) -> list[Any]:
    """One item or several, as a list that is not empty."""
    items = list(terms) if isinstance(terms, list | tuple) else [terms]
    if not items:
        raise FixestError("There is no term to test. Name one, in a model that has regressors.")
    return items
