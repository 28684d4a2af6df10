"""Analysis of the fixed effects themselves."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from . import Absorber, Factor, _Floats

def components(factors: Sequence[Factor]) -> list[NDArray[np.uint32]]:
    """For each factor, each level's connected component: 0 is the one with the most rows."""

def solve(absorber: Absorber, rhs: Sequence[_Floats]) -> list[_Floats]:
    """One solution, not normalised, of D'WD c = rhs for effects without slopes.

    Both hold a (count, levels) array for each effect of the sample, for `count` systems. Each
    right-hand side must lie in the range of D'WD, as a sum of rows of D does.
    """
