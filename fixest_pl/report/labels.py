"""The labels of variables, coefficients and effects, from the user's dictionary."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from typing import Any

from fixest_pl.errors import FixestError
from fixest_pl.formula import INTERCEPT, Coefficient, coefficient_name
from fixest_pl.formula.bound import Part
from fixest_pl.formula.levels import label as level_name
from fixest_pl.report.text import Text, as_text, join, superscript
from fixest_pl.settings import default

_NAME = r"(`[^`]+`|[^\W\d][\w.]*)"
_POWER = re.compile(rf"(?:I\()+{_NAME}\^(\d+)\)+")
_FACTOR = re.compile(rf"(?:factor|as\.factor|C)\({_NAME}\)")
_CALL = re.compile(rf"([\w.]+)\({_NAME}\)")
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _unquoted(name: str) -> str:
    return name[1:-1] if re.fullmatch("`[^`]+`", name) else name


def _split(text: str, separator: str) -> list[str]:
    """`text` cut at a pattern, outside backticks and brackets. Separators are the odd items."""
    masked = re.sub(r"`[^`]*`|\([^()]*\)", lambda found: "x" * len(found[0]), text)
    cuts = [at for found in re.finditer(separator, masked) for at in found.span()]
    return [text[start:end] for start, end in itertools.pairwise([0, *cuts, len(text)])]


class Labels:
    """The project's labels with one call's on top; `False` turns both off."""

    def __init__(self, given: Any, interaction: Text = " × ", equals: Text = " = ") -> None:
        self.interaction, self.equals = interaction, equals
        self._labels: dict[str, Text] = {INTERCEPT: "Constant", ".theta": "Over-dispersion"}
        for layer in () if given is False else (default("labels"), given):
            if layer is None:
                continue
            if not isinstance(layer, Mapping):
                raise FixestError(f"labels must be a dict from names to labels, not {layer!r}.")
            own = {level_name(name): as_text(label) for name, label in layer.items()}
            self._labels |= {coefficient_name(name): label for name, label in own.items()} | own

    def get(self, *names: str) -> Text | None:
        """The label of the first of `names` that has one."""
        return next((self._labels[name] for name in names if name in self._labels), None)

    def variable(self, name: str) -> Text:
        """A column's label also serves its powers, its factor and a function of it alone."""
        if (own := self.get(name, _unquoted(name))) is not None:
            return own
        if found := _POWER.fullmatch(name):
            return self.variable(found[1]), superscript(found[2], found[2].translate(_RAISED))
        if found := _FACTOR.fullmatch(name):
            return self.variable(found[1])
        if found := _CALL.fullmatch(name):
            return f"{found[1]}(", self.variable(found[2]), ")"
        return _unquoted(name)

    def effect(self, name: str) -> Text:
        """An effect or a cluster, which may combine variables as `a^b`."""
        own = self.get(name)
        keys = _split(name, r"\^")[::2]
        return join(self.interaction, map(self.variable, keys)) if own is None else own

    def variance(self, label: str) -> Text:
        """A kind of standard error, such as "Clustered (firm & year)"."""
        found = re.fullmatch(r"([^(]*\()(.*)(\)[^)]*)", label)
        if (own := self.get(label)) is not None or found is None:
            return label if own is None else own
        pieces = [found[2]] if self.get(found[2]) else _split(found[2], " & |, | and ")
        named = (piece if at % 2 else self.effect(piece) for at, piece in enumerate(pieces))
        return found[1], *named, found[3]

    def own_level(self, part: Part) -> Text | None:
        """The label given to one level of one variable, as `month::5` or `month5`."""
        level = level_name(part.level)
        return self.get(f"{part.variable}::{level}", f"{part.variable}{level}")

    def level(self, part: Part) -> Text:
        """A level without its variable."""
        own = self.own_level(part)
        return self.value(level_name(part.level)) if own is None else own

    def value(self, text: str) -> Text:
        return self._labels.get(text, text)

    def sample(self, split: str | None, sample: str | None) -> Text:
        """One part of a split; nothing for a fit that was not split."""
        return self.get(f"{split}::{sample}") or self.value(sample or "")

    def part(self, part: Part) -> Text:
        if part.level is None:
            return self.variable(part.variable)
        own = self.own_level(part)
        return (self.variable(part.variable), self.equals, self.level(part)) if own is None else own

    def factors(self, coefficient: Coefficient) -> list[Text]:
        """The labels whose product is the coefficient's; one, if it has a label of its own."""
        names = [
            part.variable if part.level is None else f"{part.variable}::{level_name(part.level)}"
            for part in coefficient.parts
        ]
        orders = itertools.permutations(names) if 1 < len(names) <= 4 else ()
        own = self.get(coefficient.name, *map(":".join, orders))
        if own is not None:
            return [own]
        return [self.part(part) for part in coefficient.parts] or [coefficient.name]
