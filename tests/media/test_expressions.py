import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fehomog import InputError
from fehomog.media.expression import MAX_DEPTH, MAX_LENGTH, Expression

POINTS = y1, y2, y3 = np.random.default_rng(0).uniform(0.05, 0.95, (3, 20))


def values(text):
    return Expression("a", text, 3)(POINTS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + sin(2*pi*y1) * cos(y2) / y3", 2 + np.sin(2 * np.pi * y1) * np.cos(y2) / y3),
        ("1 + 2*y1^2", 1 + 2 * y1**2),
        ("-y1^2", -(y1**2)),
        ("2^3^2", 512),
        ("2^-1 + 2**-2", 0.75),
        ("1 - 2 - 3 + 8/4/2", -3),
        ("-y1 % 0.25 + mod(y2, 0.5) + frac(-y3)", -y1 % 0.25 + y2 % 0.5 + -y3 % 1),
        ("(y1 > 0.5) + (y2 >= 0.5) - (y3 < 0.5)", 1.0 * (y1 > 0.5) + (y2 >= 0.5) - (y3 < 0.5)),
        ("0.25 < y1 <= 0.75", (y1 > 0.25) & (y1 <= 0.75)),
        ("y1 < 0.5 and y2 < 0.5 or y3 > 0.9", (y1 < 0.5) & (y2 < 0.5) | (y3 > 0.9)),
        ("where(y1 > 0.5, sqrt(y1 - 0.5), 7)", np.where(y1 > 0.5, np.abs(y1 - 0.5) ** 0.5, 7)),
        ("max(y1, y2, y3) - min(y1, 0.5)", POINTS.max(axis=0) - np.minimum(y1, 0.5)),
        ("atan2(y1, y2) + hypot(y1, y2)", np.arctan2(y1, y2) + np.hypot(y1, y2)),
        ("ln(e) + asin(y1) + pow(y2, 3)", 1 + np.arcsin(y1) + y2**3),
        ("  1 +\n\tSin(PI*Y1) + 1E-1", 1.1 + np.sin(np.pi * y1)),
        ("2×π − y1² + 10⁻³", 2 * np.pi - y1**2 + 1e-3),
        ("2²³", 2**23),
        ("9^9^9^9", np.inf),
        ("+".join(["y1"] * 512), 512 * y1),
        ("abs(" * MAX_DEPTH + "y1" + ")" * MAX_DEPTH, y1),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_values(text, expected):
    np.testing.assert_allclose(values(text), np.broadcast_to(expected, 20), rtol=1e-13)


FUNCTIONS = "sin cos tan arcsin arccos arctan sinh cosh tanh exp log log10 sqrt abs sign floor ceil".split()  # noqa: SIM905
FORMULAS = st.recursive(
    st.sampled_from(["y1", "y2", "y3", "pi"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/^%"), inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", *FUNCTIONS]), inner),
    ),
    max_leaves=10,
)


@settings(max_examples=200)
@given(FORMULAS)
def test_grammar_agrees_with_numpy(text):
    names = vars(np) | {"y1": y1, "y2": y2, "y3": y3, "pi": np.float64(np.pi)}
    with np.errstate(all="ignore"):
        expected = eval(text.replace("^", "**"), names)
    np.testing.assert_allclose(values(text), np.broadcast_to(expected, 20), rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *(
            (text, "not plain mathematics")
            for text in (
                *("", "1 +", "y1.real", "np.sin(y1)", "y1[0]", "[1]", "lambda: 1", "(x := 1)", "1j", "1,5"),
                *("y1 == 1", "y1 & y2", "1 if y1 else 2", "sin(x=1)", "max(*y1, 1)", "1 # 2", "1\0", "1; 2"),
            )
        ),
        ("2 pi", r"products with \*"),
        ("2y1", r"products with \*"),
        ("y1²3", "not plain mathematics"),
        ("sinn(y1)", "did you mean 'sin'"),
        ("exit(1)", "unknown function"),
        ("x1", "may use y1, y2, y3"),
        ("True", "unknown name"),
        ("sin(1, 2)", "2 arguments, not 1"),
        ("max(1)", "two or more"),
        ("(" * (MAX_DEPTH + 1) + "1" + ")" * (MAX_DEPTH + 1), f"limit of {MAX_DEPTH}"),
        ("-" * 9000 + "1", f"limit of {MAX_DEPTH}"),
        ("2^" * 4000 + "1", f"limit of {MAX_DEPTH}"),
        ("1" + " " * MAX_LENGTH, f"limit of {MAX_LENGTH}"),
        ("9" * 400, "too large"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=f"^a: .*{cause}"):
        values(text)


def test_code_is_not_run(tmp_path):
    with pytest.raises(InputError, match="not plain mathematics"):
        values(f"open({str(tmp_path / 'made')!r}, 'w')")
    assert not list(tmp_path.iterdir())


def test_variables_follow_the_dimension_and_the_letter():
    assert Expression("a", "2*pi", 2).constant
    assert not Expression("f", "x2", 2, "x").constant
    with pytest.raises(InputError, match="unknown name 'y3'"):
        Expression("a", "y3", 2)


def test_slow_variables_are_given_per_point_or_fixed():
    graded = pickle.loads(pickle.dumps(Expression("a", "where(x1 < 0.5, 2, y1) + x2", 2, slow=True)))
    y, x = POINTS[:2], POINTS[1:]
    assert graded.slow and not graded.constant
    np.testing.assert_array_equal(graded(y, x), np.where(x[0] < 0.5, 2, y1) + x[1])
    np.testing.assert_array_equal(graded.at([0.75, 3])(y), y1 + 3)
    assert graded.at([0.25, 3]).constant
    with pytest.raises(InputError, match="slow variable"):
        graded(y)
