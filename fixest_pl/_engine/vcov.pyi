import numpy as np
from numpy.typing import NDArray

from . import Factor, Scores

def heteroskedastic(scores: Scores) -> NDArray[np.float64]: ...
def clustered(scores: Scores, clusters: Factor) -> NDArray[np.float64]: ...
