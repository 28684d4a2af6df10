"""How fits read on a console."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fixest_pl.results.fit import Fit
    from fixest_pl.results.fits import Fits


def fit_text(fit: Fit) -> str:
    info = fit._info
    return f"{info.method}: {info.formula}\nObservations: {info.nobs:,}\n{fit.tidy()}"


def fits_text(fits: Fits) -> str:
    return str(fits.tidy())


def fit_html(fit: Fit) -> str | None:
    return None


def fits_html(fits: Fits) -> str | None:
    return None
