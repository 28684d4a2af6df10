"""Small-sample corrections, and the count of parameters behind them."""

from __future__ import annotations

from fixest_pl.estimate.description import Description


def parameters(description: Description) -> int:
    """K: the coefficients, and the effects' levels less one for each intercept past the first."""
    effects = description.effects
    absorbed = sum(effect.levels * (effect.intercept + len(effect.slopes)) for effect in effects)
    references = max(sum(effect.intercept for effect in effects) - 1, 0)
    return len(description.coefficients) + absorbed - references
