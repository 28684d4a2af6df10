"""The public names of likelihood models."""

from fixest_pl.analysis.bias import bias_correct
from fixest_pl.analysis.partial_effects import partial_effects
from fixest_pl.estimators.likelihood import feglm, femlm, fenegbin, fenmlm, fepois
from fixest_pl.likelihood.family import Family, family

__all__ = [
    "Family",
    "bias_correct",
    "family",
    "feglm",
    "femlm",
    "fenegbin",
    "fenmlm",
    "fepois",
    "partial_effects",
]
