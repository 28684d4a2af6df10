"""Regression with high-dimensional fixed effects, native to Polars, computed in Rust."""

import importlib
from typing import Any

from fixest_pl.errors import ConvergenceError, DataError, FixestError, FixestWarning, FormulaError
from fixest_pl.estimators import namespace as _namespace  # noqa: F401  (registers `.fixest`)
from fixest_pl.settings import get_defaults, set_defaults

__version__ = "0.1.0"

# Each name's module is imported when the name is first used.
_EXPORTS = {
    "estimators.linear": ["feols"],
    "formula.public": ["bin", "diff", "lag", "lead", "ref", "xpd"],
    "frames.demean": ["demean"],
    "frames.lazy": ["LazyFit"],
    "frames.model": ["Model"],
    "results.fit": ["Fit"],
    "results.fits": ["Fits"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
# While the parts are being written, each lists its own exports in its `public` module.
_PARTS = (
    "inference",
    "likelihood",
    "results",
    "analysis.did",
    "analysis.effects",
    "analysis.resampling",
    "report",
    "frames",
)

__all__ = [
    "ConvergenceError",
    "DataError",
    "FixestError",
    "FixestWarning",
    "FormulaError",
    "get_defaults",
    "set_defaults",
    *_HOMES,
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    from importlib.util import find_spec

    if not name.startswith("_") and find_spec(f"{__name__}.{name}") is None:
        for part in _PARTS:
            if find_spec(f"{__name__}.{part}") and find_spec(f"{__name__}.{part}.public"):
                module = importlib.import_module(f"{__name__}.{part}.public")
                if name in module.__all__:
                    globals()[name] = getattr(module, name)
                    return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
