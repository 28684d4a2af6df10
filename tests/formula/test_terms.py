"""Term names, contrasts and values, against what R gives and against direct calculation."""

import datetime
import json
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from dense_design import computed, design, names, specs, variables
from numpy.testing import assert_allclose, assert_array_equal

from fixest_pl import formula as fm
from fixest_pl.errors import DataError, FormulaError

RNG = np.random.default_rng(1)
DATA = pl.DataFrame(
    {
        **{name: RNG.normal(size=60) for name in ("y", "x", "z", "w")},
        "g": ["a", "b", "c"] * 20,
        "h": ["u", "v"] * 30,
        "t": np.repeat([8, 9, 10], 20),
        "up": RNG.random(60) < 0.5,
    }
)
X, Z, T = (DATA[name].to_numpy() for name in "xzt")


@pytest.mark.parametrize(
    ("rhs", "expected"),
    [
        ("x:z + w", "(Intercept) w x:z"),
        ("z + x:z + z:x - 1", "z z:x"),
        ("x * z * w - x:z:w + 0", "x z w x:z x:w z:w"),
        ("(x + z + w)^2 | g", "x z w x:z x:w z:w"),
        ("-1 + x + 1", "(Intercept) x"),
        ("(x + z)/w | g", "x z x:z:w"),
        ("x^2 + I(z^2) + log(w)^2 | g", "I(x^2) I(I(z^2)) I(log(w)^2)"),
        ("I(I(z^2)) | g", "I(I(z^2))"),
        ("g + h", "(Intercept) gb gc hv"),
        ("0 + g + h", "ga gb gc hv"),
        ("0 + g | h", "gb gc"),
        ("0 + x + x:g", "x x:ga x:gb x:gc"),
        ("g:h | t", "ga:hu gb:hu gc:hu ga:hv gb:hv gc:hv"),
        ("g * h | t", "gb gc hv gb:hv gc:hv"),
        ("g / h | t", "gb gc ga:hv gb:hv gc:hv"),
        ("x:g | t", "x:ga x:gb x:gc"),
        ("factor(t) | g", "factor(t)9 factor(t)10"),
        ("up * x | g", "upTRUE x upTRUE:x"),
        ("0 + up", "upFALSE upTRUE"),
        ("x:up | g", "x:upFALSE x:upTRUE"),
        ("x | g[[z]]", "(Intercept) x"),
        ("x | g[[z]] + h", "x"),
        ("i(t) + i(g)", "(Intercept) t::9 t::10 g::b g::c"),
        ("0 + i(t) + i(h)", "t::8 t::9 t::10 h::v"),
        ("i(t, x) | g", "t::8:x t::9:x t::10:x"),
        ("i(t, x, 9) | g", "t::8:x t::10:x"),
        ("i(t, x, ref = TRUE) | g", "t::9:x t::10:x"),
        ("i(t, up, ref = 8) | g", "t::9:up t::10:up"),
        ("i(t, ref = FALSE) | g", "t::8 t::9 t::10"),
        ("i(g, 'b') | t", "g::a g::c"),
        ("i(g, keep = '@a|c') | t", "g::a g::c"),
        ("i(h, g) | t", "h::u:g::b h::u:g::c h::v:g::a h::v:g::b h::v:g::c"),
        ("i(h, i.t, keep2 = 10) | g", "h::u:t::10 h::v:t::10"),
        ("i(h, t, ref = 'u', bin2 = 8:9) | g", "h::v:t::8 h::v:t::10"),
        ("i(t, bin = .(late = 9:10), ref = 'late') | g", "t::8"),
        ("i(up) | g", "up::TRUE"),
        ("x:i(h) | g", "x:h::u x:h::v"),
    ],
)
def test_names(rhs, expected):
    assert names("y ~ " + rhs, DATA) == expected.split()


def test_columns_are_what_their_names_say():
    found = design("y ~ x:z + x:g + i(t, z, ref = 8) + up + i(h, i.t, ref2 = 9)", DATA)
    assert_array_equal(found["x:z"], X * Z)
    assert_array_equal(found["x:gb"], X * (DATA["g"] == "b").to_numpy())
    assert_array_equal(found["t::10:z"], Z * (T == 10))
    assert_array_equal(found["upTRUE"], DATA["up"])
    assert_array_equal(found["h::v:t::8"], (DATA["h"] == "v").to_numpy() * (T == 8))


def test_layout_reports_parts_and_references():
    term = specs("y ~ i(t, x, ref = 9) | g", DATA)[0].terms[0]
    layout = term.coding.layout([pl.Series([10, 9, 8])])
    assert list(layout.column) == [1, -1, 0]
    assert layout.references == (("t::9:x", (("t", 9), ("x", None)), "i", 1),)


def test_a_reference_must_exist_and_be_unambiguous():
    with pytest.raises(DataError, match=r"ref matches no value.*'2010'.*'8', '9', '10'"):
        names("y ~ i(t, ref = 2010)", DATA)
    data = pl.DataFrame({"y": [1, 2, 3], "m": ["june", "july", "may"]})
    assert names("y ~ 0 + i(m, ref = 'jun')", data) == ["m::july", "m::may"]
    with pytest.raises(DataError, match="could mean 'july', 'june'"):
        names("y ~ i(m, ref = 'ju')", data)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pl.Series(["b", "B", "a", "Z", "é", "_x", "f"]), ["_x", "a", "b", "B", "é", "f", "Z"]),
        (pl.Series(["b", "a"], dtype=pl.Categorical), ["a", "b"]),
        (pl.Series(["a", "z"], dtype=pl.Enum(["z", "unused", "a"])), ["z", "a"]),
        (pl.Series([10.0, 2.5, float("nan"), 100000.0]), ["2.5", "10", "100000"]),
        (pl.Series([0.1, 0.2], dtype=pl.Float32), ["0.1", "0.2"]),
        (pl.Series([0.1 + 0.2, 0.3]), ["0.3", "0.30000000000000004"]),
        (pl.Series([2**62 + 1, 2**62]), [str(2**62), str(2**62 + 1)]),
        (pl.Series([Decimal("10.00"), Decimal("1.50")]), ["1.5", "10"]),
        (pl.Series([datetime.date(2020, 2, 1), None]), ["2020-02-01"]),
    ],
)
def test_levels_of_every_type(values, expected):
    data = pl.DataFrame({"k": values}).with_columns(y=1.0)
    assert names("y ~ 0 + i(k)", data) == [f"k::{level}" for level in expected]


def test_many_levels_keep_their_columns():
    data = pl.DataFrame({"k": RNG.permutation(700) * 3, "y": 1.0})
    found = design("y ~ 0 + factor(k)", data)
    assert_array_equal(np.column_stack(list(found.values())).argmax(axis=1), data["k"] // 3)
    term = specs("y ~ i(k)", data)[0].terms[1]
    with pytest.raises(DataError, match="fixed effect"):
        term.coding.layout([pl.int_range(1_000_000, eager=True)])


@pytest.mark.parametrize("degree", [2, 6])
def test_poly_is_the_qr_basis_and_applies_to_new_rows(degree):
    data = DATA.with_columns(pl.col("x") + 2000)
    (spec,) = specs(f"y ~ 0 + poly(x, {degree})", data)
    rows = pl.Series(np.arange(60) < 40)
    columns, learned = fm.evaluate(variables(spec.terms), data, rows=rows)
    basis = np.column_stack(list(columns.values()))
    powers = np.vander(X - X[:40].mean(), degree + 1, increasing=True)
    r = np.linalg.qr(powers[:40], mode="r")
    assert_allclose(basis, (powers @ np.linalg.inv(r) * np.sign(np.diag(r)))[:, 1:], atol=1e-8)
    learned = json.loads(json.dumps(learned))
    again, _ = fm.evaluate(variables(spec.terms), data.tail(3), learned=learned)
    assert_array_equal(np.column_stack(list(again.values())), basis[-3:])
    lazy = data.lazy().select(fm.expression(v, learned) for v in variables(spec.terms))
    assert_array_equal(lazy.collect().to_numpy(), basis)


def test_raw_poly_and_too_few_values():
    assert_allclose(design("y ~ poly(x, 3, raw = TRUE)", DATA)["poly(x, 3, raw = TRUE)3"], X**3)
    with pytest.raises(DataError, match="distinct"):
        design("y ~ poly(t, 3)", DATA)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(t, 2) + log2(t) - log10(t)", 2 * np.log2(T) - np.log10(T)),
        ("expm1(x * 1e-12)", np.expm1(X * 1e-12)),
        ("trunc(x * 3) + ceiling(z)", np.trunc(X * 3) + np.ceil(Z)),
        ("round(x, 1) + round(t * 7, -1)", X.round(1) + (T * 7).round(-1)),
        ("pmin(x, z, 0)", np.minimum(np.minimum(X, Z), 0)),
        ("atan2(x, z) + np.arcsinh(x)", np.arctan2(X, Z) + np.arcsinh(X)),
        ("qlogis(plogis(x))", X),
        ("-t %% 3 + x %/% 0.5", -T % 3 + X // 0.5),
        ("t^-1", 1 / T),
        ("scale(x)", (X - X.mean()) / X.std(ddof=1)),
        ("(x - mean(x)) / sd(z) + max(t)", (X - X.mean()) / Z.std(ddof=1) + 10),
        (
            "x > median(x) & !(z > quantile(z, 0.9))",
            (np.median(X) < X) & (np.quantile(Z, 0.9) >= Z),
        ),
        ("(t %in% 9:12) * pi", (T >= 9) * np.pi),
    ],
)
def test_functions(text, expected):
    assert_allclose(computed(text, DATA).to_numpy(), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("v > 0", [True, None, None, True, False]),
        ("ifelse(v > 0, 1, 2)", [1, None, None, 1, 2]),
        ("pmin(v, 0)", [0, None, None, 0, -1]),
        ("pmin(v, 0, na.rm = TRUE)", [0, 0, 0, 0, -1]),
        ("is.na(v)", [False, True, True, False, False]),
        ("v %in% c(1, 5)", [True, False, False, False, False]),
        ("v > 0 | TRUE", [True] * 5),
    ],
)
def test_nan_is_missing_in_conditions(text, expected):
    data = pl.DataFrame({"v": [1.0, None, float("nan"), float("inf"), -1.0]})
    assert computed(text, data).to_list() == expected


def test_integers_neither_overflow_nor_merge():
    big = 2**63 + 1
    data = pl.DataFrame(
        {
            "small": pl.Series([100, 127], dtype=pl.Int8),
            "id": pl.Series([big, big + 1], dtype=pl.UInt64),
        }
    )
    assert computed("small * small + small", data).to_list() == [10100, 16256]
    assert computed(f"id == {big}", data).to_list() == [True, False]
    assert computed(f"id %in% c({big + 1}, -1)", data).to_list() == [False, True]
    assert computed("id %% 1e5", data).to_list() == [big % 10**5, big % 10**5 + 1]
    assert computed("ifelse(small > 0, id, 0)", data).to_list() == [big, big + 1]


def test_dates():
    data = pl.DataFrame({"day": [datetime.date(1970, 1, 3), datetime.date(2020, 3, 1)], "y": 1})
    data = data.with_columns(at=pl.col("day").cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"))
    assert design("y ~ day", data)["day"][0] == 2
    for text in (
        "day >= '2020-03-01'",
        "at >= as.Date('2020-03-01')",
        "month(day) == 3",
        "day %in% '2020-03-01'",
    ):
        assert computed(text, data).to_list() == [False, True]
    assert computed("day - as.Date('2020-02-28')", data)[1] == 2
    with pytest.raises(FormulaError, match="date"):
        computed("day > 2019", data)


def test_odd_names_are_neither_patterns_nor_expressions():
    data = DATA.rename({"z": "^x.*$", "w": "*"}).with_columns(pl.lit(1.0).alias("exp(x)"))
    found = design("y ~ 0 + `^x.*$`:`*` + `exp(x)` + exp(x)", data)
    assert_array_equal(found["`^x.*$`:`*`"], Z * DATA["w"].to_numpy())
    assert_array_equal(found["`exp(x)`"], 1)
    assert_allclose(found["exp(x)"], np.exp(X))
    selector = fm.column_selector(fm.parse("y ~ `^x.*$` + log(`*`) + absent"))
    assert data.select(selector).columns == ["y", "^x.*$", "*"]


def test_lookup_name():
    assert fm.coefficient_name("I(year^2)") == fm.coefficient_name("I(I(year^2))") == "I(I(year^2))"
    assert fm.coefficient_name("exp(x / 4)") == "exp(x/4)"
    assert fm.coefficient_name("(Intercept)") == "(Intercept)"
    assert fm.coefficient_name("year::3") == "year::3"


def test_parameters_in_expressions():
    node = fm.parse_expression("a * exp(z * x)")
    expr = fm.to_polars(node, DATA.schema, parameters={"a": 2, "z": pl.lit(0.5)})
    assert_allclose(DATA.select(expr).to_series(), 2 * np.exp(0.5 * X))
