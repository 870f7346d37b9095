"""A volume is read once on a node, and no rank has a copy of its own."""

import json

import numpy as np
import pytest

SCRIPT = """
import json, sys, tempfile, tracemalloc
from mpi4py import MPI
import numpy as np
import fehomog as fh
from fehomog.media.features import survey
from fehomog.media.medium import Medium

world, opened = MPI.COMM_WORLD, []
sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))
tempfile.tempdir = sys.argv[1]
fh.ImageCell, fh.pixels, fh.Linear
tracemalloc.start()
cell = fh.ImageCell("grey.npy", threshold=0.5, comm=world)
media = [Medium(fh.Linear(A, cell=cell)) for A in ({0: 1, 1: 4}, fh.pixels("grey.npy", comm=world))]
found = [survey(medium) for medium in media]
held = tracemalloc.get_traced_memory()[0]
reads = sum(name.endswith("grey.npy") for name in opened)
y = np.random.default_rng(0).random((50, 3))
numbers = [[medium.sample(y)["A"].tolist() for medium in media], cell.describe(), cell.fractions(3).tolist()]
try:
    fh.ImageCell("grey.npy", comm=world)
except fh.InputError as error:
    numbers.append(str(error))
answers = world.gather({"held": held, "reads": reads, "numbers": numbers})
if world.rank == 0:
    print(json.dumps(answers))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("volume")
    np.save(path / "grey.npy", np.random.default_rng(0).uniform(0.1, 1, (160, 128, 96)).astype("f4"))
    return path


@pytest.fixture(scope="module")
def serial(python, folder):
    return json.loads(python("-c", SCRIPT, folder, cwd=folder).stdout)[0]


def test_one_rank_reads_and_none_holds_the_whole(python, folder, serial, tmp_path):
    answers = json.loads(python("-c", SCRIPT, tmp_path, ranks=3, cwd=folder).stdout)
    voxels = 160 * 128 * 96
    assert serial["held"] > 5 * voxels and "threshold" in serial["numbers"][-1]
    assert [answer["reads"] > 0 for answer in answers] == [True, False, False]
    assert all(answer["numbers"] == serial["numbers"] for answer in answers)
    assert all(answer["held"] < voxels for answer in answers)
    assert not list(tmp_path.iterdir())


def test_without_a_temporary_folder_each_rank_reads(python, folder, serial):
    answers = json.loads(python("-c", SCRIPT, folder / "missing", ranks=2, cwd=folder).stdout)
    assert all(answer["reads"] and answer["numbers"] == serial["numbers"] for answer in answers)


def test_a_problem_file_is_read_in_this_way(python, tmp_path):
    """Layers of tensors, whose value is the harmonic mean of the entry across them."""
    across = np.random.default_rng(0).uniform(1, 3, 128)
    A = np.zeros((128, 96, 2, 2))
    A[..., 0, 0], A[..., 1, 1], A[..., 0, 1], A[..., 1, 0] = across[:, None], 2, 0.5, 0.5
    np.save(tmp_path / "A.npy", A)
    (tmp_path / "p.toml").write_text(
        '[operator]\nkind = "linear"\nA = { pixels = "A.npy" }\n[solve]\nQ = [[1, 0], [0, 0]]\n'
    )
    run = python("-m", "fehomog", "cell", tmp_path / "p.toml", "--json", ranks=2)
    assert json.loads(run.stdout)["value"] == pytest.approx(1 / np.mean(1 / across), rel=1e-6)
