import numpy as np
import pytest

import fehomog as fh
from fehomog.media.coefficient import Field
from fehomog.media.expression import Expression
from fehomog.media.features import survey, survey_box
from fehomog.media.hints import hinted
from fehomog.media.medium import Medium
from fehomog.media.search import subdivision


def found(a, dim=2, cell=None):
    return survey(Medium(fh.Linear(a).on(cell), dim))


def as_function(text, dim=2):
    formula = Expression("a", text, dim)
    return lambda y: formula(y)


def squared_distance(centre, letter="y"):
    return " + ".join(f"({letter}{i + 1} - {c})^2" for i, c in enumerate(centre))


def width_at(result, point):
    """The widest that a cell around the point may be, along each axis."""
    spots = result.spots
    return spots.width[((spots.low <= point) & (point <= spots.high)).all(axis=1)].min(axis=0, initial=1)


def assert_planes(planes, expected, tol=1e-15):
    for mine, theirs in zip(planes, expected, strict=True):
        np.testing.assert_allclose(mine, np.array(theirs, dtype=float), rtol=0, atol=tol)


@pytest.mark.parametrize(
    ("a", "breaks", "kinks"),
    [
        ("2 + sin(2*pi*y1)*cos(2*pi*(y1 + 2*y2))", [[], []], [[], []]),
        (
            "1 + (abs(y1 - 0.3) < 0.004 and abs(y2 - 0.7) < 1e-9)",
            [[0.296, 0.304], [0.7 - 1e-9, 0.7 + 1e-9]],
            [[], []],
        ),
        (
            "1 + (max(abs(y1 - 0.3), abs(y2 - 0.7)) < 1e-7)",
            [[0.3 - 1e-7, 0.3 + 1e-7], [0.7 - 1e-7, 0.7 + 1e-7]],
            [[], []],
        ),
        ("1 + (0.4 < y2 < 0.4 + 1e-12)", [[], [0.4, 0.4 + 1e-12]], [[], []]),
        ("2 + sign(sin(2*pi*y1)*sin(2*pi*y2))", [[0, 0.5]] * 2, [[], []]),
        ("2 + (-1)^(floor(8*y1) + floor(6*y2))", [np.arange(8) / 8, np.arange(6) / 6], [[], []]),
        ("1 + (frac(150*y1) < 0.5)", [np.arange(300) / 300, []], [[], []]),
        ("1 + y1 + abs(sin(2*pi*(y2 - 0.1)))", [[0], []], [[], [0.1, 0.6]]),
        ("where(y1 < 0.5, 1 + y1, 2 - y1)", [[], []], [[0, 0.5], []]),
        ("2 + sin(2*pi*mod(y1 - 0.2, 1)) + abs(sin(2*pi*y2))^2", [[], []], [[], []]),
        ("1 + (floor(10*y1)/10 < 0.3) + (mod(floor(50*y2), 49) < 1)", [[0, 0.3], [0.02, 0.98]], [[], []]),
        ("1 + (sqrt(y1 - 0.3) < 5)", [[0, 0.3], []], [[], []]),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_planes_are_found_to_round_off_and_nothing_else(a, breaks, kinks):
    result = found(a)
    assert_planes(result.breaks, breaks)
    assert_planes(result.kinks, kinks)
    assert result.complete and not (result.unfitted or result.bent or len(result.spots))


@pytest.mark.parametrize(
    ("a", "unfitted"),
    [
        ("1 + (hypot(y1 - 0.5, y2 - 0.5) < 0.25)", True),
        ("1 + (frac(y1 + 2*y2) < 0.5)", True),
        ("1 + (cos(2*pi*y1) + cos(2*pi*y2) > 0)", True),
        ("1 + (y1 > 0.2 and y2 > 0.2 and y1 + 3*y2 < 1.3)", True),
        ("1 + ((y2 - 0.5)/(y1 - 0.5) < 1)", True),
        ("1 + max(0, 0.3 - hypot(y1 - 0.5, y2 - 0.5))", False),
        ("3 + arcsin(sin(2*pi*(y1 + y2)))", False),
    ],
)
def test_large_shapes_need_a_fitted_mesh_but_no_spots(a, unfitted):
    result = found(a)
    assert result.complete and result.unfitted == unfitted and (unfitted or result.bent)
    assert not len(result.spots)


def test_discs_that_touch_ask_for_no_endless_refinement():
    result = found("1 + (hypot(y1 - 0.3, y2 - 0.5) < 0.15 or hypot(y1 - 0.6, y2 - 0.5) < 0.15)")
    assert result.complete and result.spots.width.min(initial=1) > 1e-4


def test_unbounded_derivatives_are_cusps():
    assert_planes(found("0.1 + sqrt(abs(sin(pi*(y1 - 0.37))))").cusps, [[0.37], []])
    assert_planes(found("1 + (1 - cos(2*pi*(y2 - 0.2)))^0.25").cusps, [[], [0.2]], 1e-7)
    f = Field("f", "log(hypot(x1 - 0.3, x2 - 1.2))", 2, letter="x")
    result = survey_box([f], np.zeros(2), np.array([1, 2]))
    assert_planes(result.cusps, [[0.3], [0.6]], 1e-9)
    assert result.complete and not len(result.spots)


SMALL = [
    "1 + ({r2} < {s}^2)",
    "2 + sin(2*pi*y1) + 1e-3*exp(-({r2})/{s}^2)",
    "1/(1 + 1000*exp(-({r2})/{s}^2))",
    "1 + 1/(1 + ({r2})/{s}^2)^2",
    "2 + cos(2*pi*y1) + max(0, 1 - ({r2})/{s}^2)^3",
    "1 + where({r2} < {s}^2, exp(-1/(1 - ({r2})/{s}^2)), 0)",
    "2 - tanh((sqrt({r2}) - {s})/{s})",
    "1 + (min(sqrt({r2}) - {s}, hypot(y1 - 1.3, y2 - 0.5) - 0.35) < 0)",
]


@pytest.mark.parametrize("seed", range(2 * len(SMALL)))
def test_no_inclusion_or_spike_is_too_small(seed):
    rng = np.random.default_rng(seed)
    dim, size = 2 + seed // len(SMALL), 10 ** rng.uniform(-9, -2.5)
    centre = rng.uniform(0.1, 0.9, dim)
    result = found(SMALL[seed % len(SMALL)].format(r2=squared_distance(centre), s=size), dim)
    assert result.complete and all(result.varies)
    assert (width_at(result, centre + size / 2) < 8 * size).all() and result.spots.width.min() > size / 100


@pytest.mark.parametrize(
    ("a", "point", "size"),
    [
        ("1 + (y1*y1 - 0.6*y1 + y2*y2 - 1.4*y2 + 0.58 < 1e-10)", (0.3, 0.7), 1e-5),
        ("1 + (abs(mod(y1 + y2, 1) - 0.3) < 1e-7)", (0.6, 0.7), 1e-7),
        ("1 + ((y1 - 0.7*y2 - 0.1)^2 < 1e-12)", (0.45, 0.5), 1e-6),
        ("1 + exp(-((mod(y1 - y2, 1) - 0.5)/0.002)^2)", (0.7, 0.2), 0.002),
        ("1 + (abs(hypot(y1 - 0.5, y2 - 0.5) - 0.25) < 1e-4)", (0.65, 0.7), 1e-4),
        ("1 + (y1 > 0.3 and y2 > 0.3 and y1 + y2 < 0.60001)", (0.3, 0.3), 1e-5),
        ("1 + (y1 + y2 < 1e-4)", (0, 0), 1e-4),
        ("1 + (y2 < 0.5 + 1e-5*exp(-((y1 - 0.3)/1e-4)^2))", (0.3, 0.5), 1e-4),
        ("1.5 + sin(2*pi*100*(y1 - y2))", (0.2, 0.9), 0.002),
        ("1 + cos(pi*(y1 - 0.3))^1000000*cos(pi*(y2 - 0.6))^1000000", (0.3, 0.6), 3e-4),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_thin_layers_and_awkward_formulas(a, point, size):
    result = found(a)
    assert result.complete and size / 10 < width_at(result, point).min() < 8 * size
    assert len(result.spots) < 200


def test_the_search_says_when_its_budget_ran_out(monkeypatch):
    monkeypatch.setattr(subdivision, "MAX_PIECES", 3000)
    assert not found("2 + tanh((hypot(y1 - 0.5, y2 - 0.5) - 0.3)/1e-6)").complete


def test_each_entry_and_phase_is_searched_where_it_is_used():
    dot = "1 + (hypot(y1 - 0.8, y2 - 0.3) < 1e-5)"
    assert found([[1, 0], [0, dot]]).unfitted and found(fh.stripes(1, dot)).unfitted
    assert not found(fh.stripes(dot, "1 + y1")).unfitted
    assert survey(Medium(fh.Linear(1, h="y2"), 2)).varies == (False, True)


def test_formulas_on_a_mesh_are_searched_in_their_phases():
    cell = fh.MeshCell("meshes/inclusion.msh")
    inner = int(cell.phase_at(np.array([[0.5, 0.5]]))[0])
    table = dict.fromkeys(cell.phases(2), 1)
    assert not found(table | {inner: "1 + y1"}, cell=cell).unfitted
    assert found(table | {inner: "1 + (abs(y1 - 0.51) < 1e-6)"}, cell=cell).unfitted


def test_a_box_is_not_periodic_and_may_be_partly_of_no_interest():
    f = Field("f", "x1 + (x2 > 0) + (hypot(x1 - 2.9, x2 - 0.9) < 1e-4) + sqrt(x1 - 1.5)", 2, letter="x")
    lower, upper = np.array([1.0, -1]), np.array([3.0, 1])
    result = survey_box([f], lower, upper)
    assert_planes(result.breaks, [[], [0.5]])
    assert width_at(result, (0.95, 0.95)).max() < 2e-4
    assert not survey_box([f], lower, upper, lambda x: np.hypot(x[:, 0] - 2, x[:, 1]) < 1).unfitted


def test_slow_variables():
    box = np.zeros(2), np.ones(2)
    graded = Medium(fh.Linear("1 + (y1 < 0.3)*(abs(x2 - 0.6) < 1e-3) + x1"), 2)
    assert_planes(survey(graded, box).breaks, [[0, 0.3], []])
    assert_planes(survey_box([], *box, medium=graded).breaks, [[], [0.599, 0.601]])
    assert survey(Medium(fh.Linear("1 + (y1 < 0.2 + x1/2)"), 2), box).unfitted
    assert survey(Medium(fh.Linear("1 + x1"), 2), box).varies == (False, False)


@pytest.mark.parametrize("seed", range(8))
def test_functions_hide_nothing_as_wide_as_the_manual_says(seed):
    rng, dim = np.random.default_rng(seed), 2 + (seed > 5)
    centre, radius = rng.uniform(0.1, 0.9, dim), {2: 1 / 1000, 3: 1 / 120}[dim]
    shape = ["({r2} < {s}^2)", "exp(-4*({r2})/{s}^2)"][seed % 2].format(r2=squared_distance(centre), s=radius)
    result = found(as_function(f"2 + sin(2*pi*y1) + {shape}", dim), dim)
    assert result.unfitted == (seed % 2 == 0) and (width_at(result, centre) < 5 * radius).all()


@pytest.mark.parametrize("seed", range(3))
def test_planes_of_functions(seed):
    a, b, c = np.random.default_rng(seed).uniform(0.1, 0.9, 3)
    result = found(
        as_function(f"2 + ({a} < y1 < {a + 0.002})*({b} < y2 < {b + 0.002}) + abs(sin(pi*(y2 - {c})))")
    )
    assert_planes(result.breaks, [[a, a + 0.002], [b, b + 0.002]])
    assert_planes(result.kinks, [[], [c]], 1e-12)
    assert not (result.unfitted or result.bent or len(result.spots))


def test_smooth_functions_have_no_features():
    result = found(lambda y: (2 + np.sin(2 * np.pi * y[1])).astype(np.float32))
    assert result.varies == (False, True) and not (result.unfitted or result.bent or len(result.spots))
    assert not any(map(len, result.breaks + result.kinks))


def test_hints_reach_narrower_features():
    dot, square = "(hypot(y1 - 0.3, y2) < 1e-6)", "(max(abs(y1 - 0.7), abs(y2 - 0.2)) < 1e-5)"
    a = as_function(f"1 + {dot} + {square}")
    assert found(a).varies == (False, False)
    result = found(hinted(a, [[0.3, 0], [0.7, 0.2]], [2e-6, 2e-5]))
    assert result.unfitted and width_at(result, (0.3, 5e-7)).max() < 2e-6
    assert {0.69999, 0.70001} <= set(result.breaks[0].round(14))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("y1", [0.5, 0.5], 1e-3), "function: expected a Python function"),
        ((np.sum, [[0.5] * 4], 1e-3), "points: expected"),
        ((np.sum, [0.5, 0.5], 0), "size: expected a positive"),
        ((np.sum, [0.5, 0.5], [1, 2]), "size: expected"),
        ((lambda y: 1 + y[0], [0.5] * 3, 1e-3), "3 coordinates, but the problem is 2D"),
    ],
)
def test_bad_hints_are_refused(arguments, cause):
    with pytest.raises(fh.InputError, match=cause):
        found(hinted(*arguments))


def test_operators_that_read_the_position_are_sampled():
    def A(y, alpha):
        return 1 + alpha * (np.hypot(y[0] - 0.613, y[1] - 0.277) < 1e-3)

    result = survey(Medium(fh.ContinuousBellman(A, bounds=(0, 1)), 2))
    assert result.unfitted and width_at(result, (0.613, 0.277)).max() < 2e-3


def test_a_hinted_speck_gets_its_harmonic_mean():
    a = hinted(as_function("where(hypot(y1 - 0.3, y2 - 0.7) < 1e-4, 1e-7, 1)"), [0.3, 0.7], 2e-4)
    cell = fh.solve_cell(fh.Linear(a), np.eye(2))
    assert abs(cell.value - 2 / (1 + np.pi * 1e-8 * (1e7 - 1))) <= cell.error_estimate < 1e-3


def test_functions_need_be_defined_only_where_they_are_used():
    def left(y):
        if (y[0] > 0.51).any():
            raise ValueError("not in this phase")
        return 1 + (np.abs(y[1] - 0.3) < 0.01)

    assert_planes(found(fh.stripes(left, 1)).breaks, [[0, 0.5], [0.29, 0.31]])
    graded = Medium(fh.Linear(lambda y, x: [[1 + (x[0] > 0.4), 0], [0, 1]]), 2)
    assert_planes(survey_box([], np.zeros(2), np.ones(2), medium=graded).breaks, [[0.4], []])
