"""Rates of homogenization, and the ensemble mean."""

import numpy as np
import pytest
from references import BENCHMARK, MAX_1D, QUADRATIC

import fehomog as fh

EPS = 2.0 ** -np.arange(3, 11)


@pytest.mark.parametrize("F", [MAX_1D, QUADRATIC])
def test_the_papers_table(F):
    periodic = fh.convergence_rates(F, EPS, dim=1)
    random = fh.convergence_rates(F.on(fh.RandomTiles(2)), EPS, dim=1, samples=20)
    for norm in ("sup", "l2", "l1"):
        assert periodic.rates[norm] == pytest.approx(2, abs=0.1)
        assert random.rates[norm] == pytest.approx(0.5, abs=0.15)
        low, high = random.confidence_intervals[norm]
        assert low < random.rates[norm] < high < low + 0.2
    assert (random.error_intervals["sup"][:, 0] < random.errors["sup"]).all()


def test_errors_in_one_dimension_are_the_exact_ones():
    """u^ε - ū has second derivative ±1/30 on the two halves of each period."""
    result = fh.convergence_rates(MAX_1D, [0.25, 0.125], dim=1)
    np.testing.assert_allclose(result.errors["sup"], result.eps**2 / 30 / 32, rtol=1e-6)
    np.testing.assert_allclose(result.errors["l1"], result.eps**2 / 30 / 48, rtol=1e-6)
    assert result.summary()["confidence_intervals"]["sup"] == [None, None]


def test_pucci_checkerboard():
    result = fh.convergence_rates(BENCHMARK, [1 / 2, 1 / 4, 1 / 8])
    assert result.resolved.all()
    for rate in result.rates.values():
        assert rate == pytest.approx(2, abs=0.25)


def test_random_tiles_in_two_dimensions():
    """With A = a I, u^ε - ū is white noise under Green's function, and so of order ε."""
    F = fh.Linear(fh.random_tiles(1, 3, tiles=2))
    result = fh.convergence_rates(F, [1 / 2, 1 / 4, 1 / 8, 1 / 16], samples=10, degree=1)
    assert result.resolved.all()
    assert result.rates["l2"] == pytest.approx(1, abs=0.15)


def test_discretisation_error_does_not_pass_for_homogenization_error():
    F = fh.Linear("2 + sin(2*pi*y1)")
    with pytest.raises(fh.ConvergenceError, match="numerical error"):
        fh.convergence_rates(F, [1 / 16, 1 / 32, 1 / 64], dim=1, n=2, degree=1)
    assert fh.convergence_rates(F, [1 / 16, 1 / 32, 1 / 64], dim=1).rates["sup"] == pytest.approx(2, abs=0.05)


def test_ensemble_mean():
    """For A = a I, each draw gives the harmonic mean of its tiles, whose law is binomial."""
    from scipy.stats import binom

    ones = np.arange(17)
    exact = binom.pmf(ones, 16, 0.3) @ (16 / (16 - ones + ones / 10))
    F = fh.Linear(fh.random_tiles(1, 10, tiles=16, fraction=0.3))
    runs = [fh.ensemble_mean(F, 1.0, samples=12, seed=seed) for seed in range(20)]
    assert sum(low < exact < high for low, high in (run.confidence_interval for run in runs)) >= 15
    assert np.mean([run.mean for run in runs]) == pytest.approx(exact, abs=0.05)


def test_the_draw_is_fixed_for_ever():
    assert "".join(map(str, fh.RandomTiles(4, seed=1).tiles(2).ravel())) == "0010110101001011"
