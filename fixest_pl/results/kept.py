"""What a fit works out from its rows on demand, and keeps when it gives the rows up."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fixest_pl.errors import FixestError
from fixest_pl.estimate.record import Floats

if TYPE_CHECKING:
    from fixest_pl.results.fit import Fit
    from fixest_pl.results.predictor import Predictor


@dataclass(slots=True)
class Kept:
    predictor: Predictor | None = None
    shares: Floats | None = None
    """For each coefficient, the rows in which its column is not zero, and then their weight."""
    statistics: dict[str, dict[str, Any]] = field(default_factory=dict)
    """What `fitstat` gave for each name while the rows were there."""
    complete: bool = False


_INSTRUMENTED = ("ivf", "ivf1", "ivf2", "ivwald", "ivwald1", "ivwald2", "cd", "kpr", "wh", "sargan")
_LIKELIHOOD = ("pr2", "apr2", "wpr2", "awpr2", "cor2")


def keep(fit: Fit) -> Kept:
    """Works out all that the fit would need its rows for, and that does not grow with them."""
    kept, info = fit._kept, fit._info
    if fit._estimate.live is None or kept.complete:
        return kept
    fit._shares()
    fit._predictor("predict()")
    for name in _INSTRUMENTED * (info.stage > 0) + _LIKELIHOOD * info.likelihood:
        with contextlib.suppress(FixestError):  # not every model has every statistic
            kept.statistics[name] = fit.fitstat(name)
    kept.complete = True
    return kept
