"""Times sunab() with 20 cohorts and 30 periods, did2s, and pyfixest's saturated event study.

    python benches/extra_sunab.py [rows] [rows for pyfixest]

Each run has a process of its own, so that its peak memory is its own. pyfixest builds the dense
cohort-by-period matrix, so it runs at the smaller size only.
"""

import importlib.util
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import polars as pl

COHORTS, PERIODS = 20, 30


def rollout(rows: int) -> pl.DataFrame:
    """A balanced panel. Cohort 0 is never treated."""
    random = np.random.default_rng(0)
    units = rows // PERIODS
    unit, year = np.repeat(np.arange(units), PERIODS), np.tile(np.arange(1, PERIODS + 1), units)
    cohort = random.choice([0, *range(6, 6 + COHORTS)], units)[unit]
    treated = (cohort > 0) & (year >= cohort)
    effect = treated * (1 + 0.1 * (year - cohort))
    y = random.normal(size=units)[unit] + 0.1 * year + effect + random.normal(size=len(unit))
    since = np.where(cohort > 0, year - cohort, -1)
    columns = {"unit": unit, "year": year, "cohort": cohort, "since": since, "treated": treated}
    return pl.DataFrame({**columns, "y": y})


def run(what: str, rows: int) -> None:
    data = rollout(rows)
    if what == "pyfixest":
        import pyfixest as pf

        warnings.simplefilter("ignore")
        frame = data.drop("since", "treated").to_pandas()
    else:
        import fixest_pl as fx
    wall, cpu = time.perf_counter(), time.process_time()
    if what == "sunab":
        fit = fx.feols("y ~ sunab(cohort, year) | unit + year", data, vcov="~unit")
        first = fit.coef()["year::0"]
    elif what == "did2s":
        stages = {"second_stage": "~i(since, ref = -1)", "treatment": "treated", "cluster": "unit"}
        first = fx.did2s("y ~ 1 | unit + year", data, **stages).coef()["since::0"]
    else:
        names = {"yname": "y", "idname": "unit", "tname": "year", "gname": "cohort"}
        study = pf.event_study(frame, estimator="saturated", att=False, cluster="unit", **names)
        first = float(study.aggregate().loc[0, "Estimate"])
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    unit = 2**20 if sys.platform == "darwin" else 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(f"{what:10}{data.height:>11,}{wall:9.2f}{cpu:9.2f}{peak:10.0f}{first:14.8f}")


def main(rows: int = 1_000_000, small: int = 30_000) -> None:
    print(f"{'':10}{'rows':>11}{'wall s':>9}{'CPU s':>9}{'peak MB':>10}{'effect at 0':>14}")
    runs = [("sunab", rows), ("did2s", rows), ("sunab", small)]
    if importlib.util.find_spec("pyfixest"):
        runs.append(("pyfixest", small))
    for what, size in runs:
        sys.stdout.flush()
        subprocess.run([sys.executable, __file__, "--run", what, str(size)], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(sys.argv[2], int(sys.argv[3]))
    else:
        main(*map(int, sys.argv[1:]))
