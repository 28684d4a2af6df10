"""The exceptions and the warning that users can catch."""

import sys
import warnings
from types import FrameType


class FixestError(Exception):
    """Base of every error that fixest_pl raises on purpose."""


class FormulaError(FixestError):
    """A formula cannot be read, or names something that does not exist."""


class DataError(FixestError):
    """The data cannot support the model."""


class ConvergenceError(FixestError):
    """An iterative solver stopped short of its tolerance."""


class FixestWarning(UserWarning):
    """A result was produced, but not quite the one asked for."""


def warn(message: str) -> None:
    """Issue a FixestWarning that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fixest_pl"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FixestWarning, stacklevel=level)
