"""The public names of this package."""

from fixest_pl.estimators.lfe import felm
from fixest_pl.inference.corrections import ssc
from fixest_pl.inference.hypotheses import hypothesis, wald
from fixest_pl.inference.instruments import condfstat
from fixest_pl.inference.statistics import fitstat_register

__all__ = ["condfstat", "felm", "fitstat_register", "hypothesis", "ssc", "wald"]
