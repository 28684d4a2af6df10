"""Whole fits against least squares on columns and dummies that are built here by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fixest_pl as fx

RNG = np.random.default_rng(3)
ID, T = np.divmod(np.arange(400), 8)
X, Z, Y = RNG.normal(size=(3, 400))
G = RNG.choice(["a", "b", "c"], 400)
COHORT = np.array([3, 5, 99])[ID % 3]
DATA = pl.DataFrame({"y": Y, "x": X, "z": Z, "g": G, "id": ID, "t": T, "cohort": COHORT}).sample(
    fraction=1, shuffle=True, seed=0
)
LAG = np.where(T > 0, np.roll(X, 1), np.nan)
PAIRS = sorted((t - c, c) for c in (3, 5) for t in range(8) if t - c != -1)


@pytest.mark.parametrize(
    ("rhs", "columns"),
    [
        (
            "x * g",
            {
                "x": X,
                "gb": G == "b",
                "gc": G == "c",
                "x:gb": X * (G == "b"),
                "x:gc": X * (G == "c"),
            },
        ),
        (
            "i(g, x, ref = 'b') + z^2",
            {"g::a:x": X * (G == "a"), "g::c:x": X * (G == "c"), "I(z^2)": Z**2},
        ),
        ("i(t, bin = list(late = 2:7))", {"t::1": T == 1, "t::late": T >= 2}),
        (
            "i(g, i.t, keep = 'c', keep2 = 1:2)",
            {f"g::c:t::{t}": (G == "c") & (t == T) for t in (1, 2)},
        ),
        (
            "ref(g, 'c') + I(x > 0)",
            {'ref(g, "c")a': G == "a", 'ref(g, "c")b': G == "b", "I(x > 0)TRUE": X > 0},
        ),
        (
            "log(z) + l(x, 0:1)",
            {"log(z)": np.log(np.where(Z > 0, Z, np.nan)), "l(x, 0)": X, "l(x, 1)": LAG},
        ),
        (
            "sunab(cohort, t, no_agg = TRUE)",
            {f"t::{r}:cohort::{c}": (c == COHORT) & (r == T - c) for r, c in PAIRS},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fit_equals_the_dummy_regression(rhs, columns):
    fit = fx.feols(f"y ~ {rhs} | id", DATA, panel_id="~id + t", fixef_rm="none")
    dense = np.column_stack([*columns.values(), ID[:, None] == np.arange(50)]).astype(float)
    rows = np.isfinite(dense).all(axis=1)
    expected = np.linalg.lstsq(dense[rows], Y[rows], rcond=None)[0][: len(columns)]
    assert fit.nobs == rows.sum()
    assert list(fit.coef()) == list(columns)
    assert_allclose(list(fit.coef().values()), expected, rtol=1e-8)


def test_slopes_alone_leave_the_intercept():
    fit = fx.feols("y ~ x | g[[z]]", DATA)
    dense = np.column_stack([np.ones(400), X, *(Z * (level == G) for level in "abc")])
    assert list(fit.coef()) == ["(Intercept)", "x"]
    assert_allclose(list(fit.coef().values()), np.linalg.lstsq(dense, Y, rcond=None)[0][:2])


def test_the_reference_is_the_first_level_of_the_sample():
    assert list(fx.feols("y ~ g | id", DATA, subset="~g != 'a'").coef()) == ["gc"]


def test_terms_learn_from_the_subset():
    whole = fx.feols("y ~ poly(x, 2) + scale(z) | id", DATA, subset="~t > 2")
    part = fx.feols("y ~ poly(x, 2) + scale(z) | id", DATA.filter(pl.col("t") > 2))
    assert whole.coef() == pytest.approx(part.coef())
