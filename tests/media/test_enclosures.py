import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fehomog.media.expression import _FUNCTIONS, Expression
from fehomog.media.formulas.enclosure import Enclosure
from fehomog.media.formulas.form import Form


def extended(inner):
    calls = [
        st.builds(lambda name, *args: f"{name}({', '.join(args)})", st.sampled_from(names), *[inner] * count)
        for count in (1, 2, 3)
        for names in [[name for name, (_, takes) in _FUNCTIONS.items() if (takes or 2) == count]]
    ]
    signs = st.sampled_from([*"+-*/^%<>", "<=", ">=", "and", "or"])
    return st.one_of(
        *calls, calls[0], st.builds("({} {} {})".format, inner, signs, inner), inner.map("(-{})".format)
    )


LEAVES = ["y1", "y2", "(3.7*y1 - y2)", "(y1*y2)", "0.37", "2", "3", "(-1)", "0.5"]
FORMULAS = st.recursive(st.sampled_from(LEAVES), extended, max_leaves=7)


def drawn(text, seed):
    """Boxes of all sizes, points in them, and the formula's values where no part of it is extreme."""
    rng, tree = np.random.default_rng(seed), Expression("a", text, 2).tree
    low = rng.uniform(-2, 2, (2, 1, 40))
    high = low + 10 ** rng.uniform(-5, 0.7, low.shape)
    points = (low + rng.random((2, 12, 40)) * (high - low)).reshape(2, -1)
    parts = np.array([tree.part(i)(points) for i in range(len(tree.nodes))])
    tame = (np.abs(parts) < 1e6).all(axis=0)
    low, high = (np.broadcast_to(end, (2, 12, 40)).reshape(2, -1) for end in (low, high))
    return Form(tree, np.zeros(2), np.eye(2)), *(part[..., tame] for part in (low, high, points, parts[-1]))


@settings(max_examples=400)
@given(FORMULAS, st.integers(0, 99), st.booleans())
def test_enclosures_contain_the_samples(text, seed, in_branches):
    form, low, high, points, values = drawn(text, seed)
    branch = form.branches(points) if in_branches else np.full((len(form.slots), len(values)), np.nan)
    jet, slack = Enclosure(form, low, high, branch).jets[-1], 1e-8 * (1 + np.abs(values))
    assert (jet.range.lo <= values + slack).all() and (values - slack <= jet.range.hi).all()
    # Where the formula is continuous, the enclosure of its gradient bounds how it changes.
    if jet.mid is not None:
        offset = (2 * points - low - high) / (high - low)
        miss = np.abs(values - jet.centre - (jet.mid * offset).sum(axis=0))
        assert not (jet.smooth & (miss > (jet.rad * np.abs(offset)).sum(axis=0) + slack)).any()


def test_a_repeated_variable_costs_only_second_order():
    form = Form(Expression("a", "y1*y1 - 0.6*y1 + 0.09", 1).tree, np.zeros(1), np.eye(1))
    lo, hi = Enclosure(form, np.array([[0.2999]]), np.array([[0.3001]]), np.empty((0, 1))).jets[-1].range
    assert -3e-8 < lo <= 0 and 1e-8 <= hi < 3e-8
