"""What a coefficient plot shows, before anything is drawn."""

from __future__ import annotations

import datetime
import decimal
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from fixest_pl.errors import FixestError, suggest
from fixest_pl.formula import Coefficient
from fixest_pl.formula.bound import Part
from fixest_pl.formula.levels import label as level_name
from fixest_pl.report.labels import Labels
from fixest_pl.report.selection import Entry, Line, as_list, by_title, matcher, merge_orders
from fixest_pl.report.text import Text, join, render
from fixest_pl.results.fit import Fit

_NUMBERS = ("estimate", "conf_low", "conf_high")


class Point(NamedTuple):
    series: int
    place: int
    term: str
    numbers: Mapping[str, Any] | None
    """A row of `tidy()`; None for a reference, which is zero."""

    def value(self, name: str) -> float:
        return 0.0 if self.numbers is None else self.numbers[name]


class Chart(NamedTuple):
    series: list[Text]
    places: list[Text]
    points: list[Point]
    groups: Sequence[Text | None] = ()
    """For each place, the title of its bracket."""
    levels: Sequence[Any] | None = None
    """For each place of an `i()` term, its value."""
    axis: Text = ""
    named: bool = True
    """Whether the places have names that an axis of numbers or dates would not show."""

    @property
    def scale(self) -> str | None:
        """ "number" or "date" if the places lie on one; otherwise they are evenly spaced."""
        return None if self.levels is None else scale_of(self.levels)

    def frame(self) -> pl.DataFrame:
        points = self.points
        texts: dict[str, list[Any]] = {
            "model": [render(self.series[own.series]) for own in points],
            "term": [own.term for own in points],
            "label": [render(self.places[own.place]) for own in points],
        }
        columns = [pl.Series(name, values, pl.String) for name, values in texts.items()]
        if self.levels is None:
            groups = [self.groups[own.place] for own in points]
            columns.append(pl.Series("group", [g and render(g) for g in groups], pl.String))
        else:
            levels = self.levels if self.scale else list(map(level_name, self.levels))
            columns.append(pl.Series("level", [levels[own.place] for own in points], strict=False))
        columns += [pl.Series(n, [own.value(n) for own in points], pl.Float64) for n in _NUMBERS]
        references = pl.Series("reference", [own.numbers is None for own in points], pl.Boolean)
        return pl.DataFrame([*columns, references])


def scale_of(levels: Sequence[Any]) -> str | None:
    if all(isinstance(level, datetime.date) for level in levels):
        return "date" if len(set(map(type, levels))) == 1 else None
    numeric = all(type(level) in (int, float, decimal.Decimal) for level in levels)
    return "number" if numeric and all(map(math.isfinite, levels)) else None


def series_names(entries: Sequence[Entry], labels: Labels) -> list[Text]:
    """The user's name for each fit, with what tells it from others of that name, or its number."""
    traits: list[Callable[[Fit], Text]] = [
        lambda fit: labels.variable(fit._info.outcome),
        lambda fit: labels.sample(fit._info.split, fit._info.sample),
        lambda fit: labels.value(fit._info.method),
        lambda fit: labels.variance(fit._variance.label),
    ]
    pieces: list[list[Text]] = [[] if own.name is None else [own.name] for own in entries]
    for trait in traits:
        known, values = [tuple(own) for own in pieces], [trait(own.fit) for own in entries]
        if len(set(zip(known, values, strict=True))) > len(set(known)):
            pieces = [
                [*own, value] if value else own for own, value in zip(pieces, values, strict=True)
            ]
    names = [join(", ", own) for own in pieces]
    if all(names) and len(set(names)) == len(names):
        return names
    return [(f"({at})", " " * bool(name), name) for at, name in enumerate(names, 1)]


def _leveled(coefficient: Coefficient) -> list[Part]:
    return [part for part in coefficient.parts if part.level is not None]


def _shape(coefficient: Coefficient) -> tuple[tuple[str, bool], ...]:
    """What the coefficients of one term have in common."""
    return tuple((part.variable, part.level is not None) for part in coefficient.parts)


def _factor_groups(lines: Sequence[Line], labels: Labels) -> list[tuple[Text | None, Text]]:
    """Neighbouring levels of a term are named by the level, under a bracket that names the term."""
    found: list[tuple[Text | None, Text]] = []
    firsts = [(line, next(iter(line.coefficients.values()))) for line in lines]
    for shape, members in itertools.groupby(firsts, lambda pair: _shape(pair[1])):
        run = list(members)
        if len(run) > 1 and len(_leveled(run[0][1])) == 1:
            title = join(labels.interaction, (labels.variable(name) for name, _ in shape))
            found += [(title, _level_label(own, labels)) for _, own in run]
        else:
            found += [(None, line.label) for line, _ in run]
    return found


def _level_label(coefficient: Coefficient, labels: Labels) -> Text:
    return labels.get(coefficient.name) or labels.level(_leveled(coefficient)[0])


def coefficient_chart(names: list[Text], lines: list[Line], labels: Labels, group: Any) -> Chart:
    if not lines:
        raise FixestError("There is no coefficient to plot. Check the formula, keep and drop.")
    if group is True:
        named = _factor_groups(lines, labels)
    else:
        tests = {t: matcher(p, "group") for t, p in by_title(group or None, "group").items()}
        members: dict[Any, list[tuple[Text | None, Line]]] = {}
        for at, line in enumerate(lines):
            title = next((t for t, test in tests.items() if test(line.label, line.names)), None)
            members.setdefault(at if title is None else title, []).append((title, line))
        pairs = [pair for own in members.values() for pair in own]
        named, lines = [(title, line.label) for title, line in pairs], [line for _, line in pairs]
    points = [
        Point(series, place, line.coefficients[series].name, line.numbers[series])
        for series in range(len(names))
        for place, line in enumerate(lines)
        if series in line.numbers
    ]
    return Chart(names, [label for _, label in named], points, [title for title, _ in named])


def _term(fit: Fit, term: int | str) -> list[Coefficient]:
    """The coefficients of a fit's `term`-th categorical term, or of the one on that variable."""
    terms: dict[Any, list[Coefficient]] = {}
    for own in sorted(fit._info.coefficients, key=lambda own: own.origin not in ("i", "sunab")):
        if _leveled(own):
            terms.setdefault(_shape(own), []).append(own)
    if not terms:
        raise FixestError(
            f"iplot needs a term made by i() or sunab(), and {fit._info.formula!r} shows none. "
            "Use coefplot for other coefficients."
        )
    titles = {":".join(name for name, _ in shape): own for shape, own in terms.items()}
    if isinstance(term, int):
        if not -len(terms) <= term < len(terms):
            raise FixestError(f"term counts from 0 among {', '.join(titles)}; it cannot be {term}.")
        return list(terms.values())[term]
    having = [own for shape, own in terms.items() if term in dict(shape)]
    if not (found := titles.get(term) or next(iter(having), None)):
        raise FixestError(f"No term to plot is named {term!r}. {suggest(term, titles)}")
    return found


def _references(fit: Fit, members: list[Coefficient], ref: Any) -> list[Coefficient]:
    """The omitted levels of one series."""
    first = members[0]
    axis, *others = _leveled(first)
    if not isinstance(ref, bool):
        levels = [_leveled(own)[0].level for own in members]
        name, rank = f"{axis.variable}::", -1
        added = [level for level in as_list(ref) if level not in levels]
        return [
            Coefficient(name + level_name(v), (axis._replace(level=v),), "i", rank) for v in added
        ]
    found = [
        own
        for own in fit._info.references
        if (_shape(own) == _shape(first) and _leveled(own)[1:] == others)
        or (own.origin == first.origin == "sunab" and own.parts[0].variable == axis.variable)
    ]
    levels = [_leveled(own)[0].level for own in members]
    if scale_of(levels) == "number":
        # A code for the never treated, such as -1000 or infinity, is no period on the axis.
        ends = sorted(map(float, levels))
        slack = 3 * max((b - a for a, b in itertools.pairwise(ends)), default=max(abs(ends[0]), 1))
        found = [o for o in found if _near(_leveled(o)[0].level, ends[0] - slack, ends[-1] + slack)]
    return found if ref else []


def _near(level: Any, low: float, high: float) -> bool:
    return isinstance(level, str) or low <= level <= high


def _in_order(members: list[Coefficient], references: list[Coefficient]) -> list[Coefficient]:
    """The estimated and the omitted levels, in the order of their variable."""
    if members[0].origin != "sunab":
        return sorted([*members, *references], key=lambda own: own.rank)

    def period(own: Coefficient) -> float:
        """Periods are text where some are binned, and a bin's name may be no number."""
        try:
            return float(own.parts[0].level)
        except (TypeError, ValueError):
            return math.nan

    ordered = list(members)
    for own in references:
        earlier = [at + 1 for at, other in enumerate(ordered) if period(other) < period(own)]
        later = [at for at, other in enumerate(ordered) if period(other) > period(own)]
        ordered.insert(earlier[-1] if earlier else later[0] if later else 0, own)
    return ordered


def level_chart(
    fits: Sequence[Fit],
    names: list[Text],
    labels: Labels,
    term: int | str,
    ref: Any,
    level: float,
    wanted: Callable[[Text, Sequence[str]], bool],
) -> Chart:
    """One term of each fit along its levels. A second factor in the term gives several series."""
    series: list[Text] = []
    found: list[list[tuple[Coefficient, Any]]] = []
    for fit, name in zip(fits, names, strict=True):
        numbers = dict(zip(fit._terms, fit.tidy(level).to_dicts(), strict=True))
        by_others: dict[tuple[Part, ...], list[Coefficient]] = {}
        for own in _term(fit, term):
            by_others.setdefault(tuple(_leveled(own)[1:]), []).append(own)
        groups = list(by_others.items())
        if all(len(others) == 1 for others in by_others) and scale_of(
            [o.level for (o,) in by_others]
        ):
            groups.sort(key=lambda group: group[0][0].level)
        for others, members in groups:
            series.append(
                join(", ", [name] * (len(fits) > 1 or not others) + [*map(labels.part, others)])
            )
            ordered = _in_order(members, _references(fit, members, ref))
            chosen = (own for own in ordered if wanted(_level_label(own, labels), [own.name]))
            found.append([(own, numbers.get(own.name)) for own in chosen])
    shown = {_leveled(own)[0].level: own for pairs in found[::-1] for own, _ in pairs}
    if not shown:
        raise FixestError("There is no coefficient to plot. Check keep and drop.")
    levels = merge_orders([_leveled(own)[0].level for own, _ in pairs] for pairs in found)
    if scale_of([own for own in levels if own not in (math.inf, -math.inf)]):
        levels.sort()
    place = {own: at for at, own in enumerate(levels)}
    points = [
        Point(at, place[_leveled(own)[0].level], own.name, row)
        for at, pairs in enumerate(found)
        for own, row in pairs
    ]
    places = [_level_label(shown[own], labels) for own in levels]
    first = _leveled(shown[levels[0]])[0].variable
    return Chart(
        series,
        places,
        sorted(points, key=lambda point: point[:2]),
        levels=levels,
        axis=labels.get("sunab::period") or "Periods since treatment"
        if shown[levels[0]].origin == "sunab" and first != "cohort"
        else labels.variable(first),
        named=places != list(map(level_name, levels)),
    )
