"""The earlier home of `fixest_pl.inputs`."""

from fixest_pl.inputs import Eager, Lazy, source

__all__ = ["Eager", "Lazy", "source"]
