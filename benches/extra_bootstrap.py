"""Times 9,999 wild bootstrap draws with 50 clusters, interval included, against one fit.

python benches/extra_bootstrap.py [rows]
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

import fixest_pl as fx

CLUSTERS, DRAWS = 50, 9999
# The effects, and the clusters. Workers stay in their state, but move between regions.
CASES = {
    "no effects": ("", "state"),
    "nested effects": (" | worker", "state"),
    "years cross the clusters": (" | worker + year", "state"),
    "years and firms cross them": (" | worker + year + firm", "state"),
    "workers and years cross them": (" | worker + year", "region"),
    "workers and years cross them, with firms": (" | worker + year + firm", "region"),
}


def panel(rows: int) -> pl.DataFrame:
    """Ten years for each worker, with firms dealt at random."""
    random = np.random.default_rng(0)
    worker, year = np.divmod(np.arange(rows), 10)
    firm, x = random.integers(max(rows // 230, CLUSTERS), size=rows), random.normal(size=rows)
    effects = sum(random.normal(size=key.max() + 1)[key] for key in (worker, year, firm))
    y = 0.05 * x**2 + effects + random.normal(size=rows)
    keys = {"worker": worker, "year": year, "firm": firm}
    clusters = {"state": worker % CLUSTERS, "region": firm % CLUSTERS}
    return pl.DataFrame({"y": y, "x1": x, "x2": x**2, **keys, **clusters})


def best(run: Callable[[], object]) -> np.ndarray:
    """The least wall and CPU time of five runs, in milliseconds."""
    times = []
    for _ in range(5):
        wall, cpu = time.perf_counter(), time.process_time()
        run()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return 1000 * np.min(times, axis=0)


def main() -> None:
    data = panel(int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000)
    print(f"{data.height:,} rows, {CLUSTERS} clusters, {DRAWS:,} draws; wall (CPU) time")
    for name, (effects, cluster) in CASES.items():
        estimate = partial(fx.feols, f"y ~ x1 + x2{effects}", data, vcov=f"~{cluster}")
        fit = best(estimate)
        draws = best(partial(fx.wild_bootstrap, estimate(), "x1", draws=DRAWS, seed=0))
        print(
            f"{name:42} fit {fit[0]:4.0f} ({fit[1]:4.0f}) ms, bootstrap {draws[0]:4.0f} "
            f"({draws[1]:4.0f}) ms: {draws[0] / fit[0]:.1f} ({draws[1] / fit[1]:.1f}) fits"
        )


if __name__ == "__main__":
    main()
