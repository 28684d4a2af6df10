import errno
import os
import pickle
import re
import tempfile

import numpy as np
import polars as pl
import pytest
from cases import MODELS, assert_same, assert_same_effects, fit, make_data
from polars.testing import assert_frame_equal

import fixest_pl as fx
from fixest_pl.partitioned import absorb, exchange

LIMIT = "2MB"
DATA = make_data()


@pytest.fixture
def partitions(monkeypatch):
    """The cuts of the first exchange."""
    seen, cuts = [], exchange.cuts
    monkeypatch.setattr(exchange, "cuts", lambda *a, **k: seen.append(cuts(*a, **k)) or seen[-1])
    return seen


@pytest.mark.parametrize("case", MODELS)
def test_a_spilled_fit_equals_the_one_in_memory(case, partitions):
    assert_same(fit(DATA.lazy(), case, memory_limit=LIMIT), fit(DATA, case))
    assert len(partitions[0]) >= 3


@pytest.mark.parametrize(
    "case", ["one effect", "three effects", "other cluster", "few levels", "poisson", "logit"]
)
def test_the_effects_agree(case):
    assert_same_effects(fit(DATA, case, memory_limit=LIMIT)[0], fit(DATA, case)[0])


@pytest.mark.parametrize("case", ["slopes", "giant group", "gamma"])
def test_predictions_with_slopes_agree(case):
    got, want = fit(DATA, case, memory_limit=LIMIT)[0], fit(DATA, case)[0]
    rows = DATA[want.obs()]
    with pytest.warns(fx.FixestWarning):
        np.testing.assert_allclose(got.predict(rows), want.fitted(), atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "cg", "map", "cholesky"])
def test_a_large_reduced_system(solver):
    rng, row = np.random.default_rng(0), np.arange(40_000)
    firm = row % 2500 if solver in ("auto", "cholesky") else rng.integers(2500, size=row.size)
    data = pl.DataFrame({"worker": row // 8, "firm": firm, "x": rng.normal(size=row.size)})
    data = data.with_columns(y=pl.col("x") + rng.normal(size=row.size))
    formula, options = "y ~ x | worker + firm", {"vcov": "~firm", "solver": solver}
    got, want = (
        fx.feols(formula, data, memory_limit="8MB", **options),
        fx.feols(formula, data, **options),
    )
    assert_same((got, []), (want, []))
    assert_same_effects(got, want)


def test_singletons_fall_in_a_chain_across_partitions():
    link = np.arange(40)
    chain = pl.DataFrame(
        {
            "worker": 10**6 + link // 2,
            "firm": 10**6 + (link + 1) // 2,
            "y": link * 1.0,
            "x1": link**0.5,
        }
    )
    data = pl.concat([DATA.select(chain.columns), chain])
    got, want = (
        fx.feols("y ~ x1 | worker + firm", data, memory_limit=limit) for limit in (LIMIT, None)
    )
    assert_same((got, []), (want, []))
    assert got.nobs == fx.feols("y ~ x1 | worker + firm", DATA).nobs


def test_a_giant_group_is_shared_out(partitions):
    fit(DATA, "giant group", memory_limit=LIMIT)
    assert max(cut.shares for cut in partitions[0]) > 1


@pytest.mark.parametrize(
    "estimator, formula", [("feols", "y ~ x2 | name + firm"), ("fepois", "count ~ x2 | worker")]
)
def test_augment_streams_to_parquet_in_order(estimator, formula, tmp_path):
    data, path = make_data(40_000), tmp_path / "out.parquet"
    want = getattr(fx, estimator)(formula, data).augment()
    query = getattr(data.lazy().fixest, estimator)(formula, memory_limit="10MB")
    query.augment().sink_parquet(path)
    assert_frame_equal(pl.read_parquet(path), want, abs_tol=1e-7)
    later = query.collect().augment().filter(pl.col("x1") > 1).select("resid").head(9)
    assert_frame_equal(
        later.collect(), want.filter(pl.col("x1") > 1).select("resid").head(9), abs_tol=1e-7
    )


def test_the_query_runs_once_and_not_early():
    reads = []
    source = pl.defer(lambda: (reads.append(1), DATA)[1], schema=DATA.schema)
    table = source.fixest.feols("y ~ x1 | worker + firm", vcov="~town", memory_limit=LIMIT).tidy()
    assert not reads
    assert_frame_equal(
        table.collect(), fx.feols("y ~ x1 | worker + firm", DATA, vcov="~town").tidy()
    )
    assert reads == [1]


def test_a_limit_that_is_too_small_says_what_would_do():
    with pytest.raises(fx.FixestError, match="too small") as caught:
        fit(DATA, "three effects", memory_limit="100kB")
    enough = re.search(r'memory_limit="(\w+)"', str(caught.value))[1]
    assert_same(fit(DATA, "three effects", memory_limit=enough), fit(DATA, "three effects"))


@pytest.mark.parametrize(
    "estimator, formula, options, named",
    [
        ("fenegbin", "count ~ x1", {}, "fenegbin"),
        ("feols", "y ~ x1", {"split": "year"}, "split"),
        ("feols", "y ~ sw(x1, x2)", {}, "several models"),
        ("feols", "y ~ poly(x1, 2)", {}, "poly"),
        ("feols", "y ~ l(x1)", {"panel_id": "~worker + year"}, r"l\(x1"),
        ("feols", "y ~ x1", {"vcov": "hc3"}, "hc3"),
        ("feols", "y ~ x1", {"vcov": "~worker + firm + year"}, "three ways"),
        ("feols", "y ~ x1 | firm", {"solver": "lsmr"}, "lsmr"),
    ],
)
def test_what_is_not_covered_is_refused_before_any_work(estimator, formula, options, named):
    source = pl.defer(lambda: pytest.fail("the query ran"), schema=DATA.schema)
    with pytest.raises(fx.FixestError, match=named):
        getattr(source.fixest, estimator)(formula, memory_limit=LIMIT, **options)


@pytest.mark.parametrize(
    "data, named", [(DATA.clear(), "no rows"), (DATA.with_columns(x1=float("nan")), "x1")]
)
def test_an_empty_sample_is_explained(data, named):
    with pytest.raises(fx.DataError, match=named):
        fx.feols("y ~ x1 | worker", data, memory_limit=LIMIT)


@pytest.mark.parametrize("failure", [None, KeyboardInterrupt, RuntimeError])
def test_spill_files_are_private_and_go_away(failure, tmp_path, monkeypatch):
    files, make, gram = [], tempfile.TemporaryFile, absorb._gram
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **k: files.append((make(**k), k["dir"])) or files[-1][0]
    )

    def midway(*arguments):
        modes = [os.fstat(file.fileno()).st_mode for file, _ in files if not file.closed]
        assert modes and (os.name == "nt" or not any(mode & 0o077 for mode in modes))
        if failure:
            raise failure
        return gram(*arguments)

    monkeypatch.setattr(absorb, "_gram", midway)
    if failure:
        with pytest.raises(failure):
            fit(DATA, "three effects", memory_limit=LIMIT, spill_dir=tmp_path)
    else:
        fit(DATA, "three effects", memory_limit=LIMIT, spill_dir=tmp_path)
    assert all(file.closed and folder == tmp_path for file, folder in files)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_a_clear_error(monkeypatch, tmp_path):
    class Full:
        close = seek = lambda *_: 0

        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(fx.FixestError, match="spill_dir"):
        fit(DATA, "one effect", memory_limit=LIMIT, spill_dir=tmp_path / "absent")
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Full())
    with pytest.raises(fx.FixestError, match="disk is full"):
        fit(DATA, "one effect", memory_limit=LIMIT)


@pytest.mark.parametrize("case", ["other cluster", "instruments", "logit"])
def test_a_spilled_fit_prints_and_saves(case, tmp_path):
    got, want = fit(DATA, case, memory_limit=LIMIT)[0], fit(DATA, case)[0]
    assert f"{want.nobs:,}" in str(got) and f"{want.nobs:,}" in str(fx.etable(got))
    got.save(tmp_path / "fit.zip")
    loaded = fx.load(tmp_path / "fit.zip")
    assert loaded.se() == got.se()
    assert_same_effects(loaded, want)
    assert_same_effects(pickle.loads(pickle.dumps(got)), want)
