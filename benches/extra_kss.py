"""The leave-out variance decomposition on `labour`, in units of one fit's time.

Usage: python benches/extra_kss.py [rows]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

from designs import WORKLOADS, labour_market

import fixest_pl as fx

FORMULA = WORKLOADS["labour"].formula


def best(task: Callable[[], Any], repeats: int) -> tuple[Any, ...]:
    """The result, and the shortest wall and CPU times."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = task()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return result, *map(min, zip(*times, strict=True))


def main(rows: int) -> None:
    data = labour_market(rows, seed=1)
    _, fit_wall, fit_cpu = best(lambda: fx.feols(FORMULA, data), 7)
    print(f"{rows:,} rows; one fit takes {fit_wall:.3f} s ({fit_cpu:.3f} s of CPU)")

    def report(name: str, task: Callable[[], Any]) -> Any:
        result, wall, cpu = best(task, 2)
        print(f"{name:<14}{wall:7.2f} s {wall / fit_wall:6.1f} fits {cpu / fit_cpu:6.1f} by CPU")
        return result

    keep = fx.connected_set("worker", "firm", leave_out="worker")
    kept = report("leave-out set", lambda: data.filter(keep))
    fit = fx.feols(FORMULA, kept)
    table = report("kss", lambda: fx.kss(fit))
    report("bccorr", lambda: fx.bccorr(fit))
    report("getfe", lambda: fx.getfe(fit))
    print(table)


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000)
