"""The benchmark of the error estimates must itself notice what is wrong."""

from types import SimpleNamespace

from benchmarks.honesty import __main__ as honesty
from benchmarks.honesty.draws import Draw, against


def test_a_draw_with_an_exact_answer_is_tabulated(capsys):
    assert honesty.main(["1", "3", "--kind", "images"]) == 0
    assert "| images | " in capsys.readouterr().out


def test_low_estimates_and_endless_solves_are_failures(monkeypatch):
    def confident(**options):
        return SimpleNamespace(value=2.0, error_estimate=1e-9, converged=True, dofs=8)

    def endless(**options):
        while True:
            pass

    for solve, cause in ((confident, "value off by 1,"), (endless, "over 0.1 s")):
        monkeypatch.setitem(honesty.KINDS, "trial", lambda rng, solve=solve: Draw(solve, against(1.0)))
        text = honesty.report([honesty.run("trial", 7, 0.1)])
        assert "- trial 7: " in text and cause in text
