"""Mesh files as gmsh, meshio and DOLFINx write them."""

import signal
import sys
from dataclasses import replace
from pathlib import Path

import gmsh
import meshio
import numpy as np
import pytest

from fehomog.media.meshcell import MeshCell
from fehomog.readers.meshes.meshfile import read_mesh
from fehomog.support.errors import InputError, InstallationError

MESHES = Path(__file__).parents[2] / "meshes"
HEXAGONAL = [[1, 0], [0.5, 0.75**0.5]]


def layers(dim=2, boxes=False, groups=(7, 9)):
    """A script for the unit box in two layers, which meet at x = 1/4."""
    script = "Point(1) = {0, 0, 0}; Point(2) = {0.25, 0, 0}; Point(3) = {1, 0, 0};\n"
    script += "Line(1) = {1, 2}; Line(2) = {2, 3}; Transfinite Curve{1, 2} = 3; a = 1; b = 2;\n"
    kinds = ["Curve", "Surface", "Volume"]
    for kind, way in zip(kinds[: dim - 1], ["0, 1, 0", "0, 0, 1"], strict=False):
        for part in "ab":
            script += f"e[] = Extrude{{{way}}}{{{kind}{{{part}}}; Layers{{3}}; {'Recombine;' * boxes}}};"
            script += f"{part} = e[1];\n"
    for part, name, group in zip("ab", ["soft", "béton armé"], groups, strict=False):
        script += f'Physical {kinds[dim - 1]}("{name}", {group}) = {{{part}}};\n'
    return script


@pytest.fixture
def write(tmp_path):
    """Mesh a script with gmsh and save it, with the given Mesh options."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)

    def save(script, name="cell.msh", parts=0, **options):
        (tmp_path / "source.geo").write_text(script, encoding="utf-8")
        gmsh.clear()
        gmsh.open(str(tmp_path / "source.geo"))
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(tmp_path / name))
        return tmp_path / name

    yield save
    gmsh.finalize()


def volumes(mesh):
    return {k: replace(mesh, cells=mesh.cells[mesh.phases == k]).volume() for k in set(mesh.phases.tolist())}


def assert_layers(path, order=1):
    mesh = MeshCell(path).mesh
    assert mesh.order == order
    assert volumes(mesh) == pytest.approx({7: 0.25, 9: 0.75}, rel=1e-10)
    straight = replace(mesh, order=1, cells=mesh.corners).mapped(mesh.shape.nodes)
    np.testing.assert_allclose(mesh.points[mesh.cells], straight, rtol=0, atol=1e-10)
    return mesh


@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 0), (2, 1)])
@pytest.mark.parametrize(("dim", "boxes"), [(1, False), (2, False), (2, True), (3, False), (3, True)])
def test_every_cell_type_in_every_format(write, dim, boxes, order, incomplete):
    script, options = layers(dim, boxes), {"ElementOrder": order, "SecondOrderIncomplete": incomplete}
    for version, binary in [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]:
        path = write(script, MshFileVersion=version, Binary=binary, **options)
        assert assert_layers(path, order).names == {"soft": 7, "béton armé": 9}
    source = meshio.read(path, "gmsh")
    [kind] = source.cells_dict
    tags = {"gmsh:physical": [source.cell_data_dict["gmsh:physical"][kind]]}
    plain = meshio.Mesh(source.points, source.cells_dict, cell_data=tags)
    for form in ("HDF", "XML"):
        plain.write(path.with_suffix(".xdmf"), data_format=form)
        assert_layers(path.with_suffix(".xdmf"), order)
    if order == 1:
        plain.write(path.with_suffix(".meshb"))
        assert_layers(path.with_suffix(".meshb"))
    if order == 1 or not boxes:
        assert_layers(write(script, "cell.mesh", SaveElementTagType=2, **options), order)


@pytest.mark.parametrize(
    "options",
    [
        {"SaveAll": 1},
        {"SaveAll": 1, "Binary": 1, "SaveParametric": 1},
        {"FirstNodeTag": 48, "FirstElementTag": 100},
        {"parts": 3},
        {"parts": 3, "MshFileVersion": 2.2},
    ],
)
def test_ordinary_oddities_of_gmsh(write, options):
    assert_layers(write(layers() + 'Point(99) = {5, 5, 5}; Physical Curve("edge", 7) = {1};', **options))


def test_xdmf_with_boundary_elements(write):
    path = write(layers() + 'Physical Curve("edge", 3) = {1}; Physical Point(4) = {1};', MshFileVersion=2.2)
    meshio.read(path, "gmsh").write(path.with_suffix(".xdmf"))
    assert_layers(path.with_suffix(".xdmf"))


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_of_dolfinx(write, tmp_path, cell_type):
    from mpi4py import MPI

    import basix.ufl
    import dolfinx
    import ufl

    dim = 3 if "hedron" in cell_type else 2
    data = read_mesh(write(layers(dim, not cell_type.startswith("t")), ElementOrder=2))
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 2, shape=(dim,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, data.cells, element, data.points)
    mesh.topology.create_connectivity(dim - 1, dim)
    cells, phases = np.arange(len(data.cells)), data.phases[mesh.topology.original_cell_index]
    for name, count in [("all.xdmf", len(cells)), ("some.xdmf", 5)]:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / name, "w") as file:
            file.write_mesh(mesh)
            for d, label, n in [(dim - 1, "walls", 2), (dim, "materials", count)]:
                tags = dolfinx.mesh.meshtags(mesh, d, cells[:n], phases[:n].astype(np.int32))
                tags.name = label
                file.write_meshtags(tags, mesh.geometry)
    assert_layers(tmp_path / "all.xdmf", order=2)
    with pytest.raises(InputError, match="in no phase"):
        read_mesh(tmp_path / "some.xdmf")
    (tmp_path / "all.h5").unlink()
    with pytest.raises(InputError, match=r"all\.h5, which must lie beside it"):
        read_mesh(tmp_path / "all.xdmf")


@pytest.mark.parametrize("order", [1, 2])
def test_triangles_among_quadrilaterals(write, order):
    script = layers(boxes=True).replace("Recombine;", "", 1)
    assert assert_layers(write(script, ElementOrder=order), order).cell_type == "triangle"


def test_gaps_in_node_tags_and_doubled_nodes(tmp_path):
    nodes = "48 0 0 2\n50 1 0 2\n900 1 1 2\n7 0 1 2\n60 0 0 2\n61 1 1 2\n"
    (path := tmp_path / "cell.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}$EndNodes\n"
        "$Elements\n2\n1 2 0 48 50 900\n5 2 0 60 7 61\n$EndElements\n"
    )
    cell = MeshCell(path)
    assert (cell.phases(2), cell.mesh.points.shape, cell.mesh.volume()) == ((0,), (4, 2), pytest.approx(1))
    with pytest.raises(InputError, match=r"domain: .*slit: two nodes lie at \(0, 0\)"):
        read_mesh(path, phases=False, key="domain")


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_groups(write, version):
    assert MeshCell(write(layers(groups=()), MshFileVersion=version)).phases(2) == (0,)
    path = write(layers() + 'Physical Surface("all", 20) = {a, b};')
    with pytest.raises(InputError, match=r"cell at \(.*\) is in two phases.*7 \('soft'\) and 20 \('all'\)"):
        read_mesh(path)
    assert volumes(read_mesh(path, phases=False)) == pytest.approx({0: 1})


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        (layers(groups=[7]), {"SaveAll": 1}, r"12 cells, such as the one at \(.*\), are in no phase"),
        (layers(), {"SaveAll": 1, "MshFileVersion": 2.2}, "loses them under Mesh.SaveAll"),
        (layers(), {"MshFileVersion": 4.0}, "save it as version 4.1 or 2.2"),
        (layers(), {"ElementOrder": 3}, "first and second order"),
        (layers() + "Extrude{0, 0, 1}{Surface{a}; Layers{1}; Recombine;}", {"SaveAll": 1}, "prism"),
        (layers(3, groups=()) + "Physical Surface(1) = Surface{:};", {}, "add a Physical Volume"),
    ],
)
def test_refusals(write, script, options, message):
    with pytest.raises(InputError, match=r"^mesh: .*cell\.msh: .*" + message):
        read_mesh(write(script + "\n", **options))


@pytest.mark.parametrize(
    ("name", "options"),
    [("cell.msh", {"MshFileVersion": v, "Binary": b}) for v in (2.2, 4.1) for b in (0, 1)] + [("a.mesh", {})],
)
def test_truncated_files(write, name, options):
    path = write(layers(), name, **options)
    data = path.read_bytes()
    for size in range(30, len(data) - 2, 37):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match="truncated"):
            read_mesh(path)


def test_size_limits_are_read_from_headers(tmp_path):
    many = 10**10
    item = f'<DataItem Dimensions="{many} 2" Format="HDF">x.h5:/x</DataItem>'
    for name, text in {
        "a.msh": f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 {many} 1 {many}\n$EndNodes\n",
        "a.mesh": f"MeshVersionFormatted 2\nDimension 2\nVertices\n{many}\nEnd\n",
        "a.xdmf": f"<Xdmf><Grid><Topology/><Geometry>{item}</Geometry></Grid></Xdmf>",
        "a.geo": 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 1e-3; Mesh 3;',
    }.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match="past the limit"):
            read_mesh(tmp_path / name)
    with (tmp_path / "large.msh").open("wb") as file:
        file.truncate(2**28 + 2**20)
    with pytest.raises(InputError, match="257 MiB are past the limit"):
        read_mesh(tmp_path / "large.msh")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_as_windows_saves_it(write, tmp_path, encoding):
    text = write(layers()).read_text(encoding="utf-8")
    for name, content in [("maillé 1.MSH", text), ("maillé 1.geo", "// é\n" + layers())]:
        (tmp_path / name).write_text(content, encoding=encoding, newline="\r\n")
        assert assert_layers(tmp_path / name).names["béton armé"] == 9


def test_a_script_leaves_files_output_signals_and_the_open_session_alone(write, tmp_path, capfd):
    write(layers(groups=()))
    before = gmsh.model.list(), gmsh.model.mesh.getMaxNodeTag(), signal.getsignal(signal.SIGINT)
    (folder := tmp_path / "folder").mkdir()
    (folder / "cell.geo.opt").write_text(f'Printf("x") > "{folder}/options";\n')
    (folder / "cell.geo").write_text(
        f'General.LogFileName = "{folder}/log"; // SystemCall is only mentioned\n{layers()}'
        f'Printf("%g", a) > "{folder}/text"; Mesh 2; SetOrder 2; Save "{folder}/out.msh"; Exit;',
        encoding="utf-8",
    )
    assert_layers(folder / "cell.geo", order=2)
    assert sorted(path.name for path in folder.iterdir()) == ["cell.geo", "cell.geo.opt"]
    assert (gmsh.model.list(), gmsh.model.mesh.getMaxNodeTag(), signal.getsignal(signal.SIGINT)) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "line",
    [
        'SystemCall "true";',
        'System "true";',
        'NonBlockingSystemCall "true";',
        'Include "other.geo";',
        'Merge "other.msh";',
        'OnelabRun("solver");',
        "Field[1] = ExternalProcess;",
        'StringToName["Mer" ] "other.msh";',
        'If (0) name = "EndIf"; EndIf',
    ],
)
def test_a_script_may_not_run_programs_or_reach_files(tmp_path, line):
    (tmp_path / "cell.geo").write_text(f"// a cell\n{line}\n")
    with pytest.raises(InputError, match=r"cell\.geo: line 2: .* is not allowed"):
        read_mesh(tmp_path / "cell.geo")
    (tmp_path / "cell.msh").write_text(line)
    with pytest.raises(InputError, match="not a gmsh mesh"):
        read_mesh(tmp_path / "cell.msh")


def test_a_faulty_script_is_reported_with_its_line(tmp_path):
    (tmp_path / "cell.geo").write_text("/* one\ntwo */\nPoint(1) = {0, 0, size};\n")
    with pytest.raises(InputError, match=r"line 3.*size"):
        read_mesh(tmp_path / "cell.geo")


def test_only_scripts_need_gmsh(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    assert read_mesh(MESHES / "disc.msh").order == 2
    with pytest.raises(InstallationError, match=r"pip install 'fehomog\[mesh\]'"):
        read_mesh(MESHES / "disc.geo")
    monkeypatch.setitem(sys.modules, "gmsh", gmsh)
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object file')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InstallationError, match=r"libGLU\.so\.1.*apt install libglu1-mesa"):
        read_mesh(MESHES / "disc.geo")


@pytest.mark.parametrize("suffix", [".msh", ".geo"])
def test_the_examples(suffix):
    assert read_mesh(MESHES / f"disc{suffix}", phases=False).volume() == pytest.approx(np.pi, rel=1e-5)
    for name, lattice, inside, error in [
        ("inclusion", None, np.pi / 16, 2e-4),
        ("hexagon", HEXAGONAL, np.pi * 0.09, 1e-4),
        ("ball", None, np.pi * 0.036, 1e-2),
    ]:
        cell = MeshCell(MESHES / f"{name}{suffix}", lattice)
        assert volumes(cell.mesh)[2] == pytest.approx(inside, rel=error)


@pytest.mark.parametrize("lattice", [HEXAGONAL, [[1, 0], [-2.5, 0.75**0.5]]])
def test_points_wrap_into_a_hexagon(lattice):
    cell = MeshCell(MESHES / "hexagon.msh", lattice)
    y = np.random.default_rng(0).uniform(-2, 2, (5000, 2))
    centres = (np.indices((11, 11)).reshape(2, -1).T - 5) @ HEXAGONAL
    nearest = y - centres[np.linalg.norm(y[:, None] - centres, axis=2).argmin(axis=1)]
    np.testing.assert_allclose(cell.wrap(y), nearest, rtol=0, atol=1e-12)
    outside = np.linalg.norm(nearest, axis=1) - 0.3
    assert (cell.phase_at(y) == 1 + (outside < 0))[np.abs(outside) > 2e-5].all()
    with pytest.raises(InputError, match="give its periods as the rows of `lattice`"):
        MeshCell(MESHES / "hexagon.msh")
