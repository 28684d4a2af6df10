"""Project-wide defaults, set for good or for the length of a `with` block."""

from __future__ import annotations

from types import TracebackType
from typing import Any

from fixest_pl import _engine
from fixest_pl.errors import FixestError, suggest

_NAMES = (
    # estimation
    "vcov",
    "ssc",
    "panel_id",
    "time_step",
    "duplicate_method",
    "fixef_rm",
    "fixef_tol",
    "fixef_iter",
    "collin_tol",
    "solver",
    "lean",
    "threads",
    "progress",
    # formulas
    "env",
    # reports
    "labels",
    "etable",
    "coefplot",
)

_values: dict[str, Any] = {}


def default(name: str, fallback: Any = None) -> Any:
    """The project-wide value of `name`, or `fallback` if none is set."""
    return _values.get(name, fallback)


def get_defaults() -> dict[str, Any]:
    """The project-wide defaults now in force."""
    return dict(_values)


class set_defaults:
    """Set project-wide defaults; `None` removes one. In a `with` block they end with it.

    Estimation: `vcov`, `ssc`, `panel_id`, `time_step`, `duplicate_method`, `fixef_rm`,
    `fixef_tol`, `fixef_iter`, `collin_tol`, `solver`, `lean`, `threads` and `progress`.
    Formulas: `env`, a dict of macros and values. Reports: `labels`, a dict from names to
    labels, and `etable` and `coefplot`, dicts of those functions' options.
    They hold for the whole process, in all threads.
    """

    def __init__(self, **values: Any) -> None:
        for name in values:
            if name not in _NAMES:
                raise FixestError(f"There is no default named {name!r}. {suggest(name, _NAMES)}")
        threads = values.get("threads")
        if threads is not None and not (isinstance(threads, int) and 1 <= threads <= 4096):
            raise FixestError(f"threads must be a whole number from 1 to 4096, not {threads!r}.")
        self._before = {name: _values.get(name) for name in values}
        _assign(values)

    def __enter__(self) -> None:
        return None

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        _assign(self._before)


def _assign(values: dict[str, Any]) -> None:
    for name, value in values.items():
        if value is None:
            _values.pop(name, None)
        else:
            _values[name] = value
    _engine.set_threads(_values.get("threads", 0))
