"""Volumes as each format's usual writer saves them, on a cell with three different sides."""

import gzip
import sys

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import pyvista
import scipy.io
import SimpleITK
import tifffile
from PIL import Image

import fehomog as fh

pytestmark = pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow")  # in the writer of pynrrd

SHAPE, SPACING = (4, 3, 5), np.array([0.5, 0.8, 2.0])
NOISE = np.random.default_rng(0).integers(0, 3, SHAPE, dtype=np.uint8)
LAYERS = np.broadcast_to(np.uint8([0, 0, 1, 1])[:, None, None], SHAPE).copy()


def image_data(a, points=False):
    grid = pyvista.ImageData(dimensions=np.add(a.shape, not points), spacing=SPACING)
    (grid.point_data if points else grid.cell_data)["material"] = a.ravel("F")
    return grid


def dream3d(path, a, version):
    with h5py.File(path, "w") as file:
        box = file.create_group("DataContainers/Volume" if version == 7 else "DataStructure/Volume")
        for name, value in [("DIMENSIONS", a.shape), ("SPACING", np.float32(SPACING))]:
            if version == 7:
                box[f"_SIMPL_GEOMETRY/{name}"] = value
            else:
                box.attrs[f"_{name}"] = value
        box["CellData/Phases"], box["CellData/FeatureIds"] = a.T[..., None], a.T[..., None] + 7
        box["CellData/EulerAngles"], box["Grain Data/Phases"] = np.zeros((*a.T.shape, 3)), [[0], [1]]


def mrc(path, a, order=(3, 2, 1), **options):
    with mrcfile.new(path, a.transpose(np.subtract(order, 1)).astype(np.int8, order="C"), **options) as file:
        file.header.maps, file.header.mapr, file.header.mapc = order
        file.voxel_size = tuple(SPACING)


def matlab73(path, a):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in [("A", a.T), ("n", [[4]])]:
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("uint8")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, a, labels="", **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("sample/ms", data=a).attrs.update(attributes)
        for axis, label in zip(file["sample/ms"].dims, labels, strict=False):
            axis.label = label


def slices(path, a):
    path.mkdir()
    for k, page in enumerate(a[:, ::-1].T, 8):
        Image.fromarray(page).save(path / f"slice{k}.png")


def write_nrrd(path, a, **header):
    nrrd.write(str(path), a, header or {"spacings": SPACING})


def metaimage(path, a, steps):
    image, spacing = SimpleITK.GetImageFromArray(a.T.astype(np.int64)), np.linalg.norm(steps, axis=1)
    image.SetSpacing(spacing)
    image.SetDirection((steps.T / spacing).ravel())
    SimpleITK.WriteImage(image, path, useCompression=True)


# Stored with the axes (y, -z, x): row i leads to the next voxel along axis i.
TURNED = np.array([[0, 0.8, 0], [0, 0, -2], [0.5, 0, 0]])


def turned(a):
    return a.transpose(1, 2, 0)[:, ::-1]


def turned_vti(path, a):
    grid = image_data(turned(a))
    grid.spacing, grid.direction_matrix = SPACING[[1, 2, 0]], np.sign(TURNED).T
    grid.save(path)


def nifti(path, a, steps):
    nibabel.save(nibabel.Nifti1Image(a, nibabel.affines.from_matvec(steps.T)), path)


SIZED = {
    "a.vti": lambda p, a: image_data(a).save(p),
    "points.vti": lambda p, a: image_data(a, True).save(p, binary=False),
    "turned.vti": turned_vti,
    "a.vtk": lambda p, a: image_data(a).save(p),
    "points.vtk": lambda p, a: image_data(a, True).save(p, binary=False),
    "a.vtr": lambda p, a: image_data(a).cast_to_rectilinear_grid().save(p),
    "7.dream3d": lambda p, a: dream3d(p, a, 7),
    "8.dream3d": lambda p, a: dream3d(p, a, 8),
    "a.nrrd": write_nrrd,
    "a.nhdr": write_nrrd,
    "text.nrrd": lambda p, a: write_nrrd(p, a, encoding="ascii", spacings=SPACING),
    "turned.nrrd": lambda p, a: write_nrrd(p, turned(a), encoding="raw", **{"space directions": TURNED}),
    "a.mrc": mrc,
    "turned.mrc.gz": lambda p, a: mrc(p, a, (1, 3, 2), compression="gzip"),
    "a.nii": lambda p, a: nifti(p, a, np.diag(SPACING)),
    "turned.nii.gz": lambda p, a: nifti(p, turned(a), TURNED),
    "a.mha": lambda p, a: metaimage(p, a, np.diag(SPACING)),
    "turned.mhd": lambda p, a: metaimage(p, turned(a), TURNED),
}
UNSIZED = {
    "a.raw": lambda p, a: a.astype(">u2").tofile(p),
    "a.raw.gz": lambda p, a: p.write_bytes(gzip.compress(b"head" + a.T.tobytes())),
    "5.mat": lambda p, a: scipy.io.savemat(p, {"A": a, "n": 4, "note": "rock"}, do_compression=True),
    "73.mat": matlab73,
    "fans.h5": lambda p, a: hdf5(p, a.T, permute_order="zyx"),
    "labelled.h5": lambda p, a: hdf5(p, a.transpose(1, 2, 0), "yzx"),
    "mute.h5": lambda p, a: hdf5(p, a.T),
    "xyz.tif": lambda p, a: tifffile.imwrite(
        p, a[:, ::-1], photometric="minisblack", metadata={"axes": "XYZ"}
    ),
    "planes.tif": lambda p, a: tifffile.imwrite(p, a, photometric="rgb", planarconfig="separate"),
    "slices": slices,
}
OPTIONS = {
    "a.raw": {"shape": SHAPE, "dtype": ">u2", "axes": "xyz"},
    "a.raw.gz": {"shape": SHAPE[::-1], "dtype": "uint8", "axes": "zyx", "offset": 4},
    "mute.h5": {"axes": "zyx", "key": "ms"},
    "planes.tif": {"axes": "xyz"},
    "7.dream3d": {"key": "Phases"},
    "8.dream3d": {"key": "Phases"},
}


def saved(folder, name, a):
    folder.mkdir(exist_ok=True)
    (SIZED | UNSIZED)[name](folder / name, a)
    return folder / name


@pytest.mark.parametrize("name", SIZED | UNSIZED)
def test_each_format_keeps_its_axes_and_spacing(tmp_path, name):
    cell = fh.ImageCell(saved(tmp_path, name, NOISE), **OPTIONS.get(name, {}))
    assert cell.tiles(3).tolist() == NOISE.tolist() and not cell.warnings
    sides = SHAPE * (SPACING if name in SIZED else np.full(3, 1 / 5))
    np.testing.assert_allclose(np.diag(cell.lattice(3)), sides, rtol=1e-7)

    # Layers across x give the harmonic mean, 20/11. Across y or z they would give 11/2.
    cell = fh.ImageCell(saved(tmp_path / "layers", name, LAYERS), **OPTIONS.get(name, {}))
    F = fh.Linear({0: np.eye(3), 1: np.diag([10, 1, 1])}, cell=cell)
    assert fh.solve_cell(F, np.diag([1, 0, 0]), estimate=False).value == pytest.approx(20 / 11, rel=1e-6)


@pytest.mark.parametrize("name", [name for name in SIZED | UNSIZED if name[-2:] not in ("es", "dr", "hd")])
def test_a_truncated_file_is_refused(tmp_path, name):
    path = saved(tmp_path, name, np.random.default_rng(0).integers(0, 3, (4, 30, 50), dtype=np.uint8))
    options = OPTIONS.get(name, {})
    options = options | {"shape": (4, 30, 50)} if "shape" in options else options
    fh.ImageCell(path, **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(fh.InputError, match=r"truncated|call for"):
        fh.ImageCell(path, **options)


@pytest.mark.parametrize("name", ["a.mha", "a.vti", "a.nrrd", "turned.nii.gz", "turned.mrc.gz", "5.mat"])
def test_packed_voxels_that_are_damaged_are_refused(tmp_path, name):
    path = saved(tmp_path, name, np.random.default_rng(0).integers(0, 3, (4, 30, 50), dtype=np.uint8))
    data = path.read_bytes()
    path.write_bytes(data[:-500] + b"AAAAAAAA" + data[-492:])
    with pytest.raises(fh.InputError, match=r"damaged|call for"):
        fh.ImageCell(path)


def test_two_dimensions(tmp_path):
    flat = NOISE[:, :, 0].copy()
    image_data(flat[..., None], True).save(tmp_path / "a.vti")
    write_nrrd(tmp_path / "a.nrrd", flat, spacings=SPACING[:2])
    nifti(tmp_path / "a.nii", flat, np.diag(SPACING))
    metaimage(tmp_path / "a.mha", flat[::-1], np.diag([-0.5, 0.8]))
    mrcfile.write(tmp_path / "a.mrc", flat.T.copy(), voxel_size=tuple(SPACING))
    for source in [*tmp_path.iterdir(), image_data(flat[..., None], True)]:
        cell = fh.ImageCell(source)
        assert cell.tiles(2).tolist() == flat.tolist(), source
        np.testing.assert_allclose(np.diag(cell.lattice(2)), [2, 2.4], rtol=1e-7)


def test_key_chooses_among_the_arrays_that_could_be_phases(tmp_path):
    grid = image_data(NOISE)
    grid.cell_data["stress"], grid.point_data["node"] = NOISE.ravel() + 0.5, np.arange(grid.n_points)
    assert fh.ImageCell(grid).phases(3) == (0, 1, 2)
    grid.cell_data["grain"] = NOISE.ravel("F") + 5.0
    grid.save(tmp_path / "a.vtk")
    assert fh.ImageCell(tmp_path / "a.vtk", key="grain").phases(3) == (5, 6, 7)
    for path in (tmp_path / "a.vtk", saved(tmp_path, "8.dream3d", NOISE)):
        with pytest.raises(fh.InputError, match="set `key` to one of"):
            fh.ImageCell(path)


def test_doubts_name_the_option_that_settles_them(tmp_path):
    NOISE.tofile(tmp_path / "a.raw")
    np.savetxt(tmp_path / "a.txt", NOISE[1])
    stack = {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX", "spacing": 3}}
    tifffile.imwrite(tmp_path / "a.tif", NOISE, **stack)
    nifti(tmp_path / "a.nii", NOISE, np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]))
    for name, options, words, cure in [
        ("a.raw", {"shape": SHAPE, "dtype": "u1"}, "`axes`", {"axes": "xyz"}),
        ("a.txt", {}, "`axes`", {"axes": "xy"}),
        ("a.tif", {}, "[0.5, 0.5, 3]; set `pixel_size`", {"pixel_size": [0.5, 0.5, 3]}),
    ]:
        (warning,) = fh.ImageCell(tmp_path / name, **options).warnings
        assert words in warning and not fh.ImageCell(tmp_path / name, **options, **cure).warnings
    assert "oblique" in fh.ImageCell(tmp_path / "a.nii").warnings[0]


def test_slices_come_in_natural_order(tmp_path):
    folder = saved(tmp_path, "slices", NOISE)
    (folder / "notes.txt").write_text("scanned on Monday")
    files = [folder / f"slice{k}.png" for k in range(8, 13)]
    Image.open(files[1]).convert("RGB").save(files[1])
    for source in (folder, folder / "slice*.png", files):
        assert fh.ImageCell(source).tiles(3).tolist() == NOISE.tolist()
    cell = fh.ImageCell(files[::-1])
    assert cell.tiles(3).tolist() == NOISE[..., ::-1].tolist() and "as listed" in cell.warnings[0]
    files[2].unlink()
    assert "gaps" in fh.ImageCell(folder).warnings[0]
    Image.new("L", (3, 4)).save(files[2])
    with pytest.raises(fh.InputError, match=r"slice10\.png differs from slice8\.png"):
        fh.ImageCell(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1,0,0\n1,2,0\n",
        "# Größe\r\n 1.0e+00  0  0\r\n\r\n 1  2  0",
        'sep=;\nGefüge;;\n;;\n1,0;0;0;\n"1";2,00;0;\n;;;\n',
        "a\tb\tc\nTRUE\tFALSE\t0\n1\t2\t0\n",
        ",0,1,2\n0,1,0,0\n1,1,2,0\n",
        ",,,\n,1,0,0\n,1,2,0\n",
    ],
)
def test_grids_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_text(text, encoding, newline="")
    assert fh.ImageCell(tmp_path / "a.csv").tiles(2).tolist() == [[1, 0, 0], [1, 2, 0]]


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", b"1,O,1\n0,1,1\n", {}, "line 1, column 2: 'O' is not"),
        ("a.csv", b"1,0,1\n\n0,1\n", {}, "line 3, column 3: the cell is empty"),
        ("a.csv", b"#DIV/0!,0\n0,1\n", {}, "line 1, column 1: '#DIV/0!' is not"),
        ("a.csv", b"x,y,phase\n0,0,1\n0,1,2\n", {}, "list of points"),
        ("a.tsv", b"1,250\t3\n0\t1\n", {}, "decimals or thousands"),
        ("a.raw", bytes(8), {}, "set `shape` and `dtype`"),
        ("a.raw", bytes(9), {"shape": [2, 4], "dtype": "u1"}, "call for 8 bytes, but it has 9"),
        ("a.raw", bytes(8), {"shape": [2, 4], "dtype": "u1", "axes": "zyx"}, "the letters xy"),
        ("a.raw.gz", gzip.compress(bytes(10**6)), {"shape": [2, 4], "dtype": "u1"}, "unpacks to more"),
        ("a.raw.gz", b"\x1f\x8b", {"shape": [999] * 3, "dtype": "u1"}, "past the limit"),
        ("scan", bytes(128) + b"DICM", {}, "it is DICOM, .* save it as NRRD"),
        ("a.xlsx", b"PK\5\6" + bytes(18), {}, "spreadsheet .* CSV"),
        ("a.png.gz", gzip.compress(b"\x89PNG"), {}, "unpack it"),
        ("a.msh", b"$MeshFormat", {}, "give it as `mesh`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, name, content, options, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(fh.InputError, match=message):
        fh.ImageCell(tmp_path / name, **options)


def test_axes_may_not_contradict_the_file(tmp_path):
    with pytest.raises(fh.InputError, match="the file itself says that they are stored as zyx"):
        fh.ImageCell(saved(tmp_path, "fans.h5", NOISE), axes="xyz")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.vti", b"0 4 0 3 0 5", b"0 999 0 999 0 999"),
        ("a.vtk", b"DIMENSIONS 5 4 6", b"DIMENSIONS 999 999 999"),
        ("a.nrrd", b"sizes: 4 3 5", b"sizes: 999 999 999"),
        ("a.mha", b"DimSize = 4 3 5", b"DimSize = 999 999 999"),
        ("a.mrc", np.int32(SHAPE).tobytes(), np.int32([999] * 3).tobytes()),
        ("a.nii", np.int16(SHAPE).tobytes(), np.int16([999] * 3).tobytes()),
        ("plain.mat", np.int32(SHAPE).tobytes(), np.int32([999] * 3).tobytes()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_size_limits_are_read_from_headers(tmp_path, name, old, new):
    SIZED.get(name, lambda p, a: scipy.io.savemat(p, {"A": a}))(path := tmp_path / name, NOISE)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(fh.InputError, match="past the limit"):
        fh.ImageCell(path)


@pytest.mark.parametrize(
    ("name", "module"), [("a.nrrd", "nrrd"), ("a.nii", "nibabel"), ("a.vti", "vtkmodules")]
)
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, name, module):
    path = saved(tmp_path, name, NOISE)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(fh.InstallationError, match=r"fehomog\[files\]"):
        fh.ImageCell(path)
