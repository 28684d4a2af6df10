"""Expressions in the coefficients, with their exact gradients. They are parsed, never run."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fixest_pl import formula as language
from fixest_pl.errors import FormulaError, suggest
from fixest_pl.estimate.record import Floats
from fixest_pl.formula import Binary, Call, Literal, Name, Node, Sum, Unary

Dual = tuple[Any, Floats]
"""A value and its gradient."""

_FUNCTIONS: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "(": lambda x: (x, 1.0),
    "exp": lambda x: (np.exp(x), np.exp(x)),
    "expm1": lambda x: (np.expm1(x), np.exp(x)),
    "log": lambda x: (np.log(x), 1 / x),
    "log1p": lambda x: (np.log1p(x), 1 / (1 + x)),
    "log2": lambda x: (np.log2(x), 1 / (x * np.log(2))),
    "log10": lambda x: (np.log10(x), 1 / (x * np.log(10))),
    "sqrt": lambda x: (np.sqrt(x), 0.5 / np.sqrt(x)),
    "abs": lambda x: (np.abs(x), x / np.abs(x)),
    "sinh": lambda x: (np.sinh(x), np.cosh(x)),
    "tanh": lambda x: (np.tanh(x), np.cosh(x) ** -2),
    "plogis": lambda x: (1 / (1 + np.exp(-x)), 0.25 * np.cosh(x / 2) ** -2),
}


class Coefficients:
    """Evaluates expressions at a fit's estimates."""

    def __init__(self, names: Sequence[str], values: Floats, endogenous: Sequence[str]) -> None:
        self.values = values
        self.places = {name: at for at, name in enumerate(names)}
        for name in endogenous:
            if f"fit_{name}" in self.places:
                self.places.setdefault(name, self.places[f"fit_{name}"])
        # Names such as year::2010:treat are found as they are printed, longest first.
        odd = (name for name in self.places if not name.isidentifier() and "`" not in name)
        listed = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
        self._odd = re.compile(rf"`[^`]*`|(?<![\w.:])({listed})(?![\w.:])")

    def evaluate(self, text: str) -> list[Dual]:
        """Each of the expressions that `|` separates. "a = b" stands for a - b."""
        quoted = self._odd.sub(lambda found: f"`{found[1]}`" if found[1] else found[0], text)
        quoted = re.sub(r"`[^`]*`|(?<![=<>!])(=)(?!=)", lambda m: "==" if m[1] else m[0], quoted)
        pending, found = [language.parse_expression(quoted.strip().removeprefix("~"))], []
        while pending:
            node = pending.pop()
            if isinstance(node, Binary) and node.operator == "|":
                pending += (node.right, node.left)
                continue
            if isinstance(node, Binary) and node.operator == "==":
                node = Sum((node.left, node.right), ("+", "-"))
            with np.errstate(all="ignore"):
                value, gradient = self._dual(node)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                raise FormulaError(f"{text!r} has no finite value or slope at the estimates.")
            found.append((float(value), gradient))
        return found

    def _dual(self, node: Node) -> Dual:
        gradient = np.zeros(len(self.values))
        if isinstance(node, Literal) and isinstance(node.value, int | float):
            return np.float64(node.value), gradient
        name = node.name if isinstance(node, Name) else language.deparse(node)
        at = self.places.get(name, self.places.get(language.coefficient_name(name)))
        if at is not None and not isinstance(node, Binary):
            gradient[at] = 1.0
            return self.values[at], gradient
        if isinstance(node, Unary) and node.operator in ("+", "-"):
            node = Sum((node.operand,), (node.operator,))
        if isinstance(node, Sum):
            signs = np.array([1.0 if sign == "+" else -1.0 for sign in node.signs])
            values, gradients = zip(*map(self._dual, node.operands), strict=True)
            return signs @ values, signs @ gradients
        if isinstance(node, Call) and node.function in _FUNCTIONS and len(node.arguments) == 1:
            inner, gradient = self._dual(node.arguments[0])
            value, slope = _FUNCTIONS[node.function](inner)
            return value, slope * gradient
        if isinstance(node, Binary) and node.operator in ("*", "/", "^"):
            (a, da), (b, db) = self._dual(node.left), self._dual(node.right)
            if node.operator == "*":
                return a * b, b * da + a * db
            if node.operator == "/":
                return a / b, (da - a / b * db) / b
            return a**b, b * a ** (b - 1) * da + (a**b * np.log(a) * db if db.any() else 0)
        raise FormulaError(
            f"{name!r} is not a coefficient of this fit. {suggest(name, self.places)} A hypothesis "
            f"may use + - * / ^ and {', '.join(list(_FUNCTIONS)[1:])}."
        )
