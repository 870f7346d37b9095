"""The same answers, and the same errors, on every rank of any number."""

import json
from pathlib import Path

import numpy as np


def test_ranks_agree(python):
    script = Path(__file__).with_name("ranks.py")
    (serial,) = json.loads(python(script).stdout)
    assert serial["errors"] == ["ConvergenceError", "InputError", "InputError", "InputError"]
    for ranks in (2, 3):
        answers = json.loads(python(script, ranks=ranks).stdout)
        assert len(answers) == ranks
        for answer in answers:
            assert answer["errors"] == serial["errors"]
            for group, tolerance in (("cells", 1e-9), ("solutions", 1e-8)):
                for name, values in serial[group].items():
                    np.testing.assert_allclose(
                        answer[group][name], values, rtol=0, atol=tolerance, err_msg=name
                    )


def test_fewer_cells_than_ranks(python):
    script = """
import numpy as np, fehomog as fh
cell = fh.solve_cell(fh.Linear({0: 1, 1: 4}), 1, image=np.array([0, 1, 1]))
assert cell.dofs == 3 and abs(cell.value - 2) < 1e-12 and cell.measure.x.array.max(initial=2) < 2 + 1e-12
if cell.comm.rank == 0:
    print("done")
"""
    assert python("-c", script, ranks=4).stdout == "done\n"
