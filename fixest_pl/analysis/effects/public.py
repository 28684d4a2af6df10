"""The public names of the analysis of effects."""

from fixest_pl.analysis.effects.connected import compfactor, connected_set
from fixest_pl.analysis.effects.estimable import getfe, is_estimable, kaczmarz
from fixest_pl.analysis.effects.expectation import nlexpect
from fixest_pl.analysis.effects.leave_out import kss
from fixest_pl.analysis.effects.levels import dummy_matrix
from fixest_pl.analysis.effects.variances import bccorr, fevcov, varvars

__all__ = [
    "bccorr",
    "compfactor",
    "connected_set",
    "dummy_matrix",
    "fevcov",
    "getfe",
    "is_estimable",
    "kaczmarz",
    "kss",
    "nlexpect",
    "varvars",
]
