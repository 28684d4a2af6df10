"""The public names for arrays, design matrices and prepared models."""

from fixest_pl.estimators.arrays import feglm_fit, feols_fit
from fixest_pl.frames.matrix import SparseMatrix, model_matrix
from fixest_pl.frames.prepared import Prepared

__all__ = ["Prepared", "SparseMatrix", "feglm_fit", "feols_fit", "model_matrix"]
