"""What each variance adds to a fit of a million rows, and how Conley's cost grows."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from designs import labour_market, paper_panel

import fixest_pl as fx


def seconds(job: Callable[[], object], repeats: int) -> float:
    """The least wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def variances(name: str, data: pl.DataFrame) -> None:
    fit = partial(fx.feols, "y ~ x1 + x2 | worker + firm + year", data)
    plain, fitted = seconds(fit, 5), fit()
    print(f"{name}: a fit takes {plain * 1e3:.0f} ms; each variance adds")
    cheap = ("hetero", "~firm", "~worker + firm", "~worker + year", "~firm + year")
    for vcov in (*cheap, "NW(2) ~ worker + year", "DK(2) ~ year", "hc3"):
        added = seconds(partial(fitted.with_vcov, vcov), 5 if vcov in cheap else 1)
        print(f"  {vcov:24}{added * 1e3:+8.0f} ms{added / plain:+9.0%}", flush=True)


def conley(most: int) -> None:
    """Places spread evenly over a square whose area grows with their number."""
    rng = np.random.default_rng(0)
    for n, cutoff in ((most // 16, 10), (most // 4, 10), (most, 10), (most, 20), (most, 40)):
        side = n**0.5 / 50
        columns = {name: rng.uniform(-side / 2, side / 2, n) for name in ("y", "x", "lat", "lon")}
        fit = fx.feols("y ~ x", pl.DataFrame(columns))
        taken = seconds(partial(fit.with_vcov, f"conley({cutoff})"), 1)
        pairs = n * np.pi * (cutoff / 111 * 50) ** 2 / 2
        print(
            f"Conley, {n:>9,} places, {pairs / 1e6:6.0f}M close pairs: {taken:6.2f} s", flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fx.FixestWarning)
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    fifty = {"g": pl.col("worker") % 50}
    variances("Sorted by worker, random firms", paper_panel(rows, 0).with_columns(**fifty))
    variances("Shuffled, few movers", labour_market(rows, 0).with_columns(**fifty))
    conley(rows)
