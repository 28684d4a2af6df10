"""The functions on fits that the package exports."""

from fixest_pl.results.diagnostics import check_convergence, collinearity, demeaned
from fixest_pl.results.identifiers import n_unik, to_integer
from fixest_pl.results.storage.files import load

__all__ = ["check_convergence", "collinearity", "demeaned", "load", "n_unik", "to_integer"]
