import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import policies

import cplm_py as cp
from cplm_py.formula.formula import parse_formula, update_formula
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import deparse

seeded = settings(derandomize=True, deadline=None, max_examples=250, database=None)
DATA = policies(30)

atoms = st.sampled_from(
    ["x", "z", "a", "g", "`a`", "1", "2", "0.5", "1e5", "TRUE", "NA", "NULL", '"u"', "c(1, 2)", "."]
)
operators = st.sampled_from("+ - * / ^ : %in% %% == < & | **".split())
calls = st.sampled_from(
    "I log factor poly ns bs cut scale C relevel ifelse pmin interaction offset cbind c mean tp "
    "as.numeric round seq Q np.log paste quantile bsp sp2d np.clip".split()
)
expressions = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.tuples(inner, operators, inner).map(" ".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        st.tuples(calls, st.lists(inner, max_size=3)).map(lambda c: f"{c[0]}({', '.join(c[1])})"),
    ),
    max_leaves=6,
)


@seeded
@given(expressions)
def test_written_text_reads_back_as_itself(text):
    try:
        written = deparse(parse(text))
    except cp.FormulaError as error:
        assert "do not chain" in str(error)
    else:
        assert deparse(parse(written)) == written


@settings(seeded, max_examples=700)
@given(expressions)
@pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")
def test_any_expression_gives_a_finite_design_or_our_error(text):
    with contextlib.suppress(cp.CplmError):
        design = cp.model_matrix(f"y ~ {text}", DATA, context={})
        assert (design.abs() < float("inf")).all(axis=None)


@seeded
@given(st.text("xy~+-*/:^|()[]`'\"%.,=!$ 01\\\n#", max_size=14))
@pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")
def test_any_text_is_a_formula_or_a_formula_error(text):
    with contextlib.suppress(cp.FormulaError):
        assert "~" in parse_formula(text, ["x", "y"]).text


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("I(x**2/1e4+1e5)", "I(x^2/10000 + 1e+05)"),
        ("f(a,b='c',`d e`=TRUE)", 'f(a, b = "c", `d e` = TRUE)'),
        ("x%%2+x%in%1:3", "x%%2 + x %in% 1:3"),
        ("splines::ns(`x`,[1,2L])", "ns(x, c(1, 2))"),
    ],
)
def test_expressions_are_written_as_r_writes_them(text, written):
    assert deparse(parse(text)) == written


def test_parts_random_terms_and_smooths():
    formula = parse_formula("y ~ x + tp(z, k=5) + (x|g/h) + (0+z||a:b) + offset(w) || z - 1")
    assert formula.mean.labels == ["x", "tp(z, k = 5)"]
    assert formula.mean.smooths() == ["tp(z, k = 5)"]
    assert list(map(str, formula.mean.random)) == ["(x | h:g)", "(x | g)", "(z - 1 || a:b)"]
    assert formula.mean.offsets == ("offset(w)",)
    assert (formula.zero.labels, formula.zero.intercept) == (["z"], False)
    assert parse_formula("y ~ . | .", ["y", "x", "a b"]).zero.labels == ["x", "`a b`"]


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ a*b", ". ~ . - a:b + x", "y ~ a + b + x"),
        ("y ~ x + offset(w) - 1", "log(.) ~ . + (1|g)", "log(y) ~ x + (1 | g) + offset(w) - 1"),
        ("y ~ x + (1|g) || z", "~ . - (1 | g)", "y ~ x || z"),
        ("y ~ x | z", ". ~ . | . + x", "y ~ x | z + x"),
        ("y ~ x + offset(w)", ". ~ . - offset(w) - x", "y ~ 1"),
        ("y ~ x + z", ". ~ .^2", "y ~ x + z + x:z"),
        ("y ~ x - 1", ". ~ . + 1", "y ~ x"),
        ("y ~ x + offset(w) + (1|g)", ". ~ . * a", "y ~ x + a + x:a + (1 | g) + offset(w)"),
    ],
)
@pytest.mark.filterwarnings("ignore:offset.w. is removed")
def test_update(old, change, new):
    assert update_formula(parse_formula(old), change) == new


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y ~ x +", "ends too soon"),
        ("y ~ log(x", r"never closed.\n  y ~ log\(x\n         \^"),
        ("y ~ sum insured", "backticks"),
        ("y ~ d$x", "Name the column alone"),
        ("y + x", "needs a '~'"),
        ("y ~ x ~ z", "only one '~'"),
        ("y ~ x | z | a", "out of place"),
        ("y ~ 2*x", "use I()"),
        ("y ~ x^0.5", "whole number"),
        ("y ~ a:(1|g)", "cannot interact"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ ns(x, fd=3)", "no argument 'fd'"),
        ("y ~ __import__('os')", "no function"),
        ("y ~ np.load('f')", "no function"),
        ("y ~ x.__class__", "no column"),
        ("y ~ I(a == c('u', 'v'))", "use %in%"),
        ("y ~ log(a)", "needs numbers"),
        ("y ~ " + "(" * 200 + "x" + ")" * 200, "nests deeper"),
        ("y ~ " + ":".join("x" * 500), "nests deeper"),
        ("y ~ " + "x+" * 60_000 + "x", "limit is 100,000"),
        ("y ~ " + "*".join(f"v{i}" for i in range(40)), "more than 5,000 terms"),
        ("y ~ I(x %in% 1:1e12)", "fewer than"),
    ],
    ids=lambda value: value[:25],
)
def test_errors_name_the_cause(text, words):
    with pytest.raises(cp.FormulaError, match=words):
        cp.model_matrix(text, DATA)


def test_a_long_formula_is_fine():
    assert len(parse_formula("y ~ " + " + ".join(f"v{i}" for i in range(3000))).mean.terms) == 3000
