"""The difference-in-differences functions that the package exports."""

from fixest_pl.analysis.did.averages import aggregate
from fixest_pl.analysis.did.means import did_means
from fixest_pl.analysis.did.two_stage import did2s

__all__ = ["aggregate", "did2s", "did_means"]
