"""The public names of likelihood models."""

from fixest_pl.estimators.likelihood import feglm, femlm, fenegbin, fenmlm, fepois
from fixest_pl.likelihood.family import Family, family

__all__ = ["Family", "family", "feglm", "femlm", "fenegbin", "fenmlm", "fepois"]
