"""The part of a linear predictor that is nonlinear in its parameters, with exact derivatives.

Derivatives are taken on the syntax tree, and Polars evaluates them as it does any formula.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import polars as pl

from fixest_pl.errors import FormulaError
from fixest_pl.formula import (
    Binary,
    Call,
    Literal,
    Name,
    Node,
    Sum,
    Unary,
    deparse,
    parse_expression,
    to_polars,
    walk,
)

# For each function or operator, its derivative in each of its arguments u, v and w.
_RULES: dict[str, tuple[str, ...]] = {
    "*": ("v", "u"),
    "/": ("1 / v", "-u / v^2"),
    "^": ("ifelse(v == 0, 0, v * u^(v - 1))", "ifelse(u == 0, 0, u^v * log(u))"),
    "(": ("1",),
    "I": ("1",),
    "exp": ("exp(u)",),
    "expm1": ("exp(u)",),
    "log": ("1 / u",),
    "log1p": ("1 / (1 + u)",),
    "log2": ("1 / (u * log(2))",),
    "log10": ("1 / (u * log(10))",),
    "sqrt": ("0.5 / sqrt(u)",),
    "abs": ("ifelse(u < 0, -1, 1)",),
    "sin": ("cos(u)",),
    "cos": ("-sin(u)",),
    "tanh": ("1 - tanh(u)^2",),
    "asinh": ("1 / sqrt(1 + u^2)",),
    "pmin": ("ifelse(u <= v, 1, 0)", "ifelse(u <= v, 0, 1)"),
    "pmax": ("ifelse(u >= v, 1, 0)", "ifelse(u >= v, 0, 1)"),
}
_rule = cache(parse_expression)


def _filled(node: Node, values: Mapping[str, Node]) -> Node:
    """`node` with other trees in the place of some names."""
    if isinstance(node, Name):
        return values.get(node.name, node)
    if isinstance(node, Unary):
        return node._replace(operand=_filled(node.operand, values))
    if isinstance(node, Binary):
        return node._replace(left=_filled(node.left, values), right=_filled(node.right, values))
    if isinstance(node, Sum):
        return node._replace(operands=tuple(_filled(own, values) for own in node.operands))
    if isinstance(node, Call):
        return node._replace(arguments=tuple(_filled(own, values) for own in node.arguments))
    return node


def derivative(node: Node, name: str) -> Node:
    """The derivative of a syntax tree in one of its names."""
    if name not in names(node):
        return Literal(0.0)
    if isinstance(node, Name):
        return Literal(1.0)
    if isinstance(node, Sum):
        return node._replace(operands=tuple(derivative(own, name) for own in node.operands))
    if isinstance(node, Unary) and node.operator in "+-":
        return node._replace(operand=derivative(node.operand, name))
    function, arguments = "", ()  # type: tuple[str, tuple[Node, ...]]
    if isinstance(node, Binary):
        function, arguments = node.operator, (node.left, node.right)
    elif isinstance(node, Call) and not any(node.keywords):
        function, arguments = node.function, node.arguments
        if function == "ifelse":
            return node._replace(
                arguments=(arguments[0], *(derivative(own, name) for own in arguments[1:]))
            )
    if len(_RULES.get(function, ())) != len(arguments) or not arguments:
        known = ", ".join(function for function in _RULES if function[1:])
        raise FormulaError(
            f"In nl_fml, {deparse(node)} has no known derivative in the parameter {name}. "
            f"Parameters can stand in arithmetic and in {known} and ifelse."
        )
    values = dict(zip("uv", arguments, strict=False))
    parts = [
        _chained(_filled(_rule(rule), values), derivative(argument, name))
        for rule, argument in zip(_RULES[function], arguments, strict=True)
        if name in names(argument)
    ]
    return Sum(tuple(parts), ("+",) * len(parts)) if len(parts) > 1 else parts[0]


def _chained(outer: Node, inner: Node) -> Node:
    return outer if inner == Literal(1.0) else Binary("*", outer, inner)


def names(node: Node) -> list[str]:
    return list({own.name: None for own in walk(node) if isinstance(own, Name)})


class Nonlinear(NamedTuple):
    """An expression of columns and parameters, at some values of the parameters."""

    text: str
    parameters: tuple[tuple[str, float], ...]
    columns: tuple[str, ...] = ()
    """The data's columns that it reads."""
    constants: tuple[tuple[str, float], ...] = ()
    """The numbers that it takes from `env`."""

    @property
    def tree(self) -> Node:
        node = parse_expression(self.text)
        return node.operand if isinstance(node, Unary) and node.operator == "~" else node

    def value(self, schema: Mapping[str, pl.DataType], *by: str) -> pl.Expr:
        """The expression, or its derivative in each of the parameters `by` in turn."""
        node = self.tree
        for name in by:
            node = derivative(node, name)
        return to_polars(node, schema, parameters=dict(self.constants + self.parameters))

    def gradient(self, schema: Mapping[str, pl.DataType]) -> dict[str, pl.Expr]:
        """The derivative in each parameter."""
        return {name: self.value(schema, name) for name, _ in self.parameters}

    def to_dict(self) -> dict[str, Any]:
        numbers = {"parameters": dict(self.parameters), "constants": dict(self.constants)}
        return {"text": self.text, "columns": list(self.columns), **numbers}

    @staticmethod
    def from_dict(data: Mapping[str, Any]) -> Nonlinear:
        parameters, constants = (tuple(data[key].items()) for key in ("parameters", "constants"))
        return Nonlinear(data["text"], parameters, tuple(data["columns"]), constants)
