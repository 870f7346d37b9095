"""The loop ends for every sequence of steps, and its verdict follows the goal."""

from itertools import count, cycle
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import BENCHMARK, SHEARED

import fehomog as fh
from fehomog.adapt.estimate import Estimate
from fehomog.adapt.loop import Answer, Goal, adapt


def run(sizes, goal):
    """A method whose error is one over its size."""
    planned, lines = (SimpleNamespace(dofs=size) for size in sizes), []
    steps = SimpleNamespace(
        solve=lambda discretisation, history: discretisation.dofs,
        describe=str,
        estimate=lambda history, final: Answer(history[-1], Estimate(1 / history[-1]), 1.0),
        refine=lambda history: next(planned),
    )
    answer = adapt(steps, next(planned), goal, lines.append)
    assert lines == list(map(str, answer.history))
    return answer


@given(st.lists(st.integers(1, 999), min_size=1))
def test_a_step_that_does_not_enlarge_the_space_is_an_error(sizes):
    answer = run(cycle(sizes), Goal(1e-3, 10**6))
    assert "failed to enlarge" in answer.reason and (np.diff(answer.history) > 0).all()


def test_a_tolerance_is_met_or_refused_and_an_aim_is_only_tried_for():
    met, missed, aimed = (
        run(count(1), goal) for goal in (Goal(0.01, 100), Goal(0.01, 99), Goal(None, 99, aim=0.01))
    )
    assert (met.solution, met.reason, met.warnings) == (100, None, [])
    assert missed.solution == 99 and "budget of 99" in missed.reason
    assert aimed.reason is None and "budget of 99" in aimed.warnings[0]
    assert run(count(1), Goal(None, 4, aim=0.01)).reason


@pytest.mark.parametrize(
    "solve",
    [
        lambda: fh.solve_cell(BENCHMARK, SHEARED, tol=1e-2),
        lambda: fh.solve_cell(BENCHMARK, SHEARED, method="fd", n=16),
        lambda: fh.solve_dirichlet(fh.Linear(), f="exp(x1)", tol=1e-3),
    ],
)
def test_the_estimate_is_the_sum_of_its_named_parts(solve):
    result = solve()
    parts = result.summary()["error_parts"]
    assert list(parts) == ["discretisation", "quadrature", "geometry", "solver", "operator"]
    assert min(parts.values()) >= 0 and sum(parts.values()) == pytest.approx(result.error_estimate, rel=1e-12)
    assert parts["discretisation"] > result.error_estimate / 2


def test_options_are_shown_and_checked_once():
    assert "petsc_options: " in fh.homogenize.__doc__ and "estimate: " not in fh.homogenize.__doc__
    with pytest.raises(TypeError, match="got an unexpected keyword argument 'method'"):
        fh.solve_dirichlet(BENCHMARK, method="fd")
