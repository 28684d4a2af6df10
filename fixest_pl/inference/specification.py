"""What the user's `vcov` and `ssc` ask for, bound to a schema."""

from __future__ import annotations

from typing import Any, NamedTuple

import polars as pl

from fixest_pl import formula as language
from fixest_pl.errors import FixestError, choose
from fixest_pl.estimate.plan import Plan, Schema
from fixest_pl.formula import Variable
from fixest_pl.settings import default


class Request(NamedTuple):
    """A fit keeps it, to give its first stages and updates the same variance."""

    kind: str
    clusters: tuple[tuple[Variable, ...], ...] = ()

    @property
    def keys(self) -> tuple[Variable, ...]:
        """The identifiers that a row must have."""
        return tuple(key for cluster in self.clusters for key in cluster)

    @property
    def numbers(self) -> tuple[Variable, ...]:
        """The numbers that a row must have."""
        return ()


def request(vcov: Any, ssc: Any, plan: Plan, schema: Schema) -> Request:
    vcov = default("vcov", "iid") if vcov is None else vcov
    if isinstance(vcov, pl.Expr) or (isinstance(vcov, str) and vcov.lstrip().startswith("~")):
        clusters = language.keys(vcov, schema, plan.options.env, role="vcov")
        if len(clusters) > 1:
            raise FixestError("vcov takes one cluster.")
        return Request("cluster", clusters)
    kind = choose("vcov", str(vcov).lower(), ("iid", "hetero", "hc1"))
    return Request("hetero" if kind == "hc1" else kind)


def selector(vcov: Any, env: Any) -> pl.selectors.Selector:
    """Selects whichever columns `vcov` may read, where no schema is known."""
    return language.option_selector(default("vcov") if vcov is None else vcov, env)
