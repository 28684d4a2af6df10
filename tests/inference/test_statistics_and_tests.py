"""Fit statistics, tests of instruments and of hypotheses, and felm, against dense algebra."""

import numpy as np
import oracle
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import fixest_pl as fx

IV = "y ~ x1 | firm | d1 + d2 ~ z1 + z2 + z3"


@pytest.fixture
def data(panel):
    rows = panel.drop_nulls(["y", "x1", "x2", "d1", "d2", "z1", "z2", "z3", "firm", "w"])
    return rows.filter(pl.len().over("firm") > 1)


def partialled(data):
    """Outcome, endogenous regressors and instruments net of the controls, scaled by √w."""
    controls, w = np.c_[data["x1"], oracle.effects(data, "firm")], data["w"].to_numpy()
    columns = data["y", "d1", "d2", "z1", "z2", "z3"].to_numpy()
    left = oracle.partial_out(columns, controls, w) * np.sqrt(w)[:, None]
    return left[:, 0], left[:, 1:3], left[:, 3:], data.height - controls.shape[1] - 3


def test_cragg_donald_sargan_and_basmann(data):
    y, d, z, df = partialled(data)
    v = oracle.partial_out(d, z)
    u = oracle.regress(y, d, z[:, :0], instruments=z).resid
    left = (oracle.partial_out(u, z) ** 2).sum()
    expected = {
        "cd": linalg.eigvalsh((d - v).T @ (d - v), v.T @ v / df)[0] / 3,
        "sargan.stat": len(y) * (1 - left / (u @ u)),
        "basmann.stat": df * (u @ u - left) / left,
    }
    fit = fx.feols(IV, data, weights="w")
    assert fit.fitstat(*expected) == pytest.approx(expected)
    assert fit.fitstat("kpr")["kpr"] == pytest.approx(expected["cd"])


@pytest.mark.parametrize("cluster", [None, "worker"])
def test_kleibergen_paap_as_in_the_paper(data, cluster):
    _, d, z, _ = partialled(data)
    g, f = linalg.sqrtm(z.T @ z), linalg.inv(linalg.sqrtm(d.T @ d))
    pi = np.linalg.solve(z.T @ z, z.T @ d)
    moments = np.einsum("nq,nl->nql", d - z @ pi, z).reshape(len(z), -1)
    if cluster:
        moments = oracle.dummies(data, cluster).T @ moments
    left, _, right = np.linalg.svd(g @ pi @ f)
    pick = np.kron(right[1:], left[:, 1:].T)
    sums = moments @ np.kron(f, linalg.inv(g)) @ pick.T
    gap = pick @ (g @ pi @ f).ravel("F")
    ssc, vcov = fx.ssc(k_adj=False, g_adj=False), f"~{cluster}" if cluster else "hetero"
    found = fx.feols(IV, data, weights="w", vcov=vcov, ssc=ssc).fitstat("kpr")["kpr"]
    assert found == pytest.approx(gap @ np.linalg.solve(sums.T @ sums, gap) / 3)


@pytest.mark.parametrize("vcov", ["iid", "hc3", "~firm + worker", "DK ~ year"])
def test_with_one_endogenous_regressor_the_strength_tests_agree(data, vcov):
    fit = fx.feols("y ~ x1 | firm | d1 ~ z1 + z2", data, vcov=vcov)
    wald = fit.fitstat("ivwald.stat")["ivwald1::d1.stat"]
    assert fit.fitstat("kpr")["kpr"] == pytest.approx(wald)
    assert fx.condfstat(fit)["d1"] == pytest.approx(wald)
    assert fit.first_stage()[0].fitstat("ivwaldall")["ivwaldall.stat"] == pytest.approx(wald)
    assert fit.fitstat("ivwald2")["ivwald2.stat"] == pytest.approx(fit.tstat()["fit_d1"] ** 2)


def test_second_stage_f_and_wu_hausman_are_nested_tests(data):
    y, d, z, df = partialled(data)
    v = oracle.partial_out(d, z)
    second, plain, free = ((oracle.partial_out(y, x) ** 2).sum() for x in (d - v, d, np.c_[d, v]))
    expected = {
        "ivf2.stat": (y @ y / second - 1) * (df + 1) / 2,
        "wh.stat": (plain / free - 1) * (df - 1) / 2,
    }
    assert fx.feols(IV, data, weights="w").fitstat(*expected) == pytest.approx(expected)


def test_likelihood_statistics_of_a_weighted_model(data):
    y, w = data["y"].to_numpy(), data["w"].to_numpy()

    def ll(columns):
        u = oracle.partial_out(y, columns, w)
        return stats.norm.logpdf(u, scale=np.sqrt(w @ u**2 / len(y) / w)).sum()

    effects = oracle.effects(data, "firm")
    full, within, null = ll(np.c_[data["x1"], effects]), ll(effects), ll(np.ones((len(y), 1)))
    expected = {
        "ll": full,
        "pr2": 1 - full / null,
        "pawr2": 1 - (full - 1) / within,
        "lr.stat": 2 * (full - null),
        "lr.df": effects.shape[1],
        "wlr.stat": 2 * (full - within),
    }
    fit = fx.feols("y ~ x1 | firm", data, weights="w")
    assert fit.fitstat(*expected) == pytest.approx(expected)
    assert fit.sigma() ** 2 == pytest.approx(fit.deviance() / fit.degrees_freedom("resid"))


def test_own_statistics_and_those_that_do_not_apply(data):
    fit = fx.feols("y ~ x1", data)
    assert fit.fitstat("wr2", "ivf", "theta") == {"wr2": None, "ivf": None, "theta": None}
    fx.fitstat_register("robust", lambda own: fx.wald(own, "x", vcov="hetero"))
    try:
        assert fit.fitstat("robust.df1") == {"robust.df1": 1}
    finally:
        fx.fitstat_register("robust", None)
    for name in ("robust", "wald.q", "r2.p"):
        with pytest.raises(fx.FixestError, match="There is no"):
            fit.fitstat(name)


def test_wald_and_hypothesis_agree_with_the_formula(data):
    fit = fx.feols("y ~ x1 * x2 + i(year, ref = 2009) | firm", data, vcov="~firm")
    names, coef, matrix = list(fit.coef()), np.array([*fit.coef().values()]), fit.vcov()
    unit = dict(zip(names, np.eye(len(names)), strict=True))
    rows = np.array([unit["x1"] - 2 * unit["x1:x2"], unit["year::2010"] - unit["year::2011"]])
    gap = rows @ coef - [1.5, 0]
    stat = gap @ np.linalg.solve(rows @ matrix @ rows.T, gap) / 2
    found = fx.wald(fit, R=rows, r=[1.5, 0])
    assert (found["stat"], found["p"]) == pytest.approx((stat, stats.f.sf(stat, 2, found["df2"])))
    texts = ["x1 - 2*x1:x2 = 1.5", "year::2010 == `year::2011`"]
    assert fx.hypothesis(fit, texts, joint=True)["stat"][0] == pytest.approx(stat)
    assert fx.wald(fit, "!year", drop=":") == fx.wald(fit, ["^x1$", "^x2$"])
    assert_allclose(fx.hypothesis(fit, names)[:, 1:], fit.tidy()[:, 1:])


def test_delta_method_by_text_and_by_function(data):
    fit = fx.feols("y ~ x1 + x2 | firm", data)
    text = fx.hypothesis(fit, "exp(x2) / sqrt(x1) - x1^x2 * log(-x2)")

    def function(b):
        return np.exp(b["x2"]) / np.sqrt(b["x1"]) - b["x1"] ** b["x2"] * np.log(-b["x2"])

    assert_allclose(text[:, 1:], fx.hypothesis(fit, function)[:, 1:], 1e-6)
    for bad in ("x3", "1 + 1", "log(x2)", "__import__('os')", 3):
        with pytest.raises(fx.FixestError):
            fx.hypothesis(fit, bad)
    with pytest.warns(fx.FixestWarning, match="singular"):
        assert np.isnan(fx.hypothesis(fit, ["x1", "2 * x1"], joint=True)["stat"][0])


def test_felm_counts_as_lfe_does(islands, data):
    fit = fx.felm("y ~ x1 | worker + firm", islands)
    rank = np.linalg.matrix_rank(oracle.effects(islands, "worker", "firm"))
    assert fit.degrees_freedom("resid") == islands.height - rank - 1
    assert fx.felm("y ~ x1 | worker + firm", islands, exact_dof=99).degrees_freedom("t") == 99
    clustered = fx.felm("y ~ x1 | firm + year | 0 | firm", data)
    raw = fx.feols("y ~ x1 | firm + year", data, vcov="~firm", ssc=fx.ssc(k_adj=False))
    assert_allclose(clustered.vcov(), raw.vcov() * (data.height - 1) / (data.height - 2))
    lfe = fx.condfstat(fx.felm("y ~ x1 | firm | (d1 | d2 ~ z1 + z2 + z3)", data, weights="w"))
    own = fx.condfstat(fx.feols(IV, data, weights="w"))
    assert lfe["d2"] / own["d2"] == pytest.approx((data.height - 3) / partialled(data)[3])
    for options in ({"exact_dof": -1}, {"cmethod": "x"}, {"exact_dof": True, "ssc": fx.ssc()}):
        with pytest.raises(fx.FixestError):
            fx.felm("y ~ x1 | firm", data, **options)
