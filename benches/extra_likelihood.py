"""Times the likelihood models on the gravity data, with and without separation.

python benches/extra_likelihood.py [rows]
"""

import sys
import time
import warnings

import polars as pl
from designs import gravity

import fixest_pl as fx

EFFECTS = "origin_year + dest_year + pair"


def main() -> None:
    rows = int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000
    data = gravity(rows, 1).with_columns(embargo=(pl.col("flow") == 0) & (pl.col("tariff") > 2.5))
    models = {
        "poisson": fx.fepois(f"flow ~ treaty + tariff | {EFFECTS}"),
        "poisson, no check": fx.fepois(f"flow ~ treaty + tariff | {EFFECTS}", separation=False),
        "poisson, separated": fx.fepois(f"flow ~ treaty + tariff + embargo | {EFFECTS}"),
        "negative binomial": fx.fenegbin(f"flow ~ treaty + tariff | {EFFECTS}"),
        "probit": fx.feglm(f"I(flow > 0) ~ treaty + tariff | {EFFECTS}", family="probit"),
    }
    warnings.simplefilter("ignore", fx.FixestWarning)
    for name, model in models.items():
        wall, cpu = time.perf_counter(), time.process_time()
        fit = model(data)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{name:20} {wall:6.2f} s {cpu:6.2f} s of CPU {fit.nobs:>10,} rows")


if __name__ == "__main__":
    main()
