"""The public names of resampling and of inference with weak instruments."""

from fixest_pl.analysis.resampling.pairs import bootstrap
from fixest_pl.analysis.resampling.randomisation import ritest
from fixest_pl.analysis.resampling.stepdown import romano_wolf
from fixest_pl.analysis.resampling.wild import wild_bootstrap
from fixest_pl.analysis.weak_instruments import anderson_rubin, effective_f

__all__ = [
    "anderson_rubin",
    "bootstrap",
    "effective_f",
    "ritest",
    "romano_wolf",
    "wild_bootstrap",
]
