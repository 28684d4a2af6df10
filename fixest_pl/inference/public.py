"""The public names of this package."""

from fixest_pl.inference.corrections import ssc
from fixest_pl.inference.statistics import fitstat_register

__all__ = ["fitstat_register", "ssc"]
