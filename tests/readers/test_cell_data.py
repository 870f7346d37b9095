"""Meshes whose phases are cell data or element sets: VTK, Abaqus, XDMF, meshio and PyVista."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista

import fehomog as fh
from fehomog.readers.meshes.meshfile import read_mesh

SIDES = [2, 3, 5]


def grid(dim=3):
    """Two layers across x, of the phases 7 and 9, which fill a quarter and three quarters."""
    axes = [[0, 0.25, 0.5, 2], np.linspace(0, 3, 4), np.linspace(0, 5, 4)][:dim]
    mesh = pyvista.RectilinearGrid(*axes)
    mesh.cell_data["mat_id"] = np.where(mesh.cell_centers().points[:, 0] < 0.5, 7, 9)
    mesh.cell_data["stress"] = np.linspace(0, 1, mesh.n_cells)
    return mesh


def plain(dim=3, simplices=False):
    mesh = grid(dim).cast_to_structured_grid().cast_to_unstructured_grid()
    return pyvista.to_meshio(mesh.triangulate() if simplices else mesh)


def assert_layers(source, **options):
    cell = fh.MeshCell(source, **options)
    assert cell.phases(cell.dim) == (7, 9) and cell.fractions(cell.dim) == pytest.approx([0.25, 0.75])
    np.testing.assert_allclose(cell.lattice(cell.dim), np.diag(SIDES[: cell.dim]), atol=1e-12)
    assert cell.phase_at(np.array([[0.4, 2.9, 4.9], [0.6, 0.1, 0.1]])[:, : cell.dim]).tolist() == [7, 9]
    return cell


def with_sets(mesh):
    phases = mesh.cell_data["mat_id"][0]
    sets = {"all": [np.arange(len(phases))]} | {f"Grain-{k}": [np.flatnonzero(phases == k)] for k in (9, 7)}
    return meshio.Mesh(mesh.points, mesh.cells, cell_sets=sets)


@pytest.mark.parametrize("dim", [2, 3])
def test_files_and_objects(tmp_path, dim):
    mesh, voxels = plain(dim, simplices=dim == 2), grid(dim).cast_to_unstructured_grid()
    mesh.write(tmp_path / "a.vtu")
    mesh.write(tmp_path / "b.vtk", file_format="vtk42", binary=False)
    voxels.save(tmp_path / "c.vtk")
    voxels.save(tmp_path / "d.vtu", binary=False)
    with_sets(plain(dim)).write(tmp_path / "e.inp")
    newer = {"algorithm": None} if pyvista.version_info >= (0, 47) else {}
    surface = [grid(2).extract_surface(**newer)] * (dim == 2)
    for source in [*tmp_path.iterdir(), mesh, with_sets(mesh), voxels, grid(dim), *surface]:
        assert_layers(source)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.inp"])
def test_layers_across_x_give_the_harmonic_mean(tmp_path, name):
    (with_sets(plain()) if name == "a.inp" else plain()).write(tmp_path / name)
    F = fh.Linear({7: np.eye(3), 9: np.diag([10, 1, 1])})
    result = fh.solve_cell(F, np.diag([1, 0, 0]), mesh=tmp_path / name, estimate=False)
    assert result.value == pytest.approx(1 / (0.25 + 0.075), rel=1e-6)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) * 2 // 3])
    with pytest.raises(fh.InputError, match=r"truncated|damaged"):
        fh.MeshCell(tmp_path / name)


def test_key_chooses(tmp_path):
    mesh = plain(2)
    mesh.cell_data["colour"] = [np.arange(9.0) % 2]
    for name in ("a.vtu", "a.xdmf"):
        mesh.write(tmp_path / name)
        assert_layers(tmp_path / name, key="mat_id")
        with pytest.raises(fh.InputError, match="set `key` to one of mat_id, colour"):
            fh.MeshCell(tmp_path / name)
    with pytest.raises(fh.InputError, match="not all whole"):
        fh.MeshCell(mesh, key="stress")
    sets = with_sets(mesh)
    sets.cell_sets["top"] = [np.array([8])]
    assert assert_layers(sets, key="grain*").names == {"Grain-7": 7, "Grain-9": 9}
    with pytest.raises(fh.InputError, match="Grain-9 and top share cells; set `key`"):
        fh.MeshCell(sets)


def test_the_names_of_gmsh_pass_through_meshio():
    path = Path(__file__).parents[2] / "meshes/inclusion.msh"
    ours, theirs = fh.MeshCell(path), fh.MeshCell(meshio.read(path, "gmsh"))
    assert theirs.names == ours.names and theirs.fractions(2) == pytest.approx(ours.fractions(2))


DECK = """*Heading
** as Abaqus/CAE writes it
*Part, name=Cell
*Node
 1, 0., 0.
 2, 0.5, 0.
** more
 3, 2., 0.
*Include, input=upper.inp
*Element, type=CPE4R
 10, 1, 2, 5, 4
*Element, type=dc2d3, elset=Fibre9
 20, 2, 3, 6
*ELEMENT, TYPE=CPS3, ELSET=FIBRE9
 30, 2, 6, 5
*Elset, elset=left, generate
 10, 10
*Elset, elset=Matrix7
 left,
*Elset, elset=loaded
 10, 20
*Solid Section, elset=Matrix7, material=Resin
,
*Solid Section, elset=Fibre9, material=Glass
*End Part
*Assembly, name=Assembly
*Instance, name=Cell-1, part=Cell
*End Instance
*Node
 1, 9., 9., 0.
*End Assembly
*Output, field
*Node Output
U,
"""


def test_an_abaqus_deck(tmp_path):
    (tmp_path / "upper.inp").write_text("*Node\n4, 0, 3\n5, 0.5, 3\n6, 2, 3\n")
    (path := tmp_path / "a.inp").write_text(DECK, "utf-16", newline="\r\n")
    assert assert_layers(path).names == {"Matrix7": 7, "Fibre9": 9}
    for old, new, message in [
        ("*End Instance", "*End Instance\n*Instance, name=B, part=Cell", "several parts or instances"),
        ("upper.inp", "a.inp", "past the limit"),
        ("10, 10", "1, 2000000000", "past the limit"),
        ("CPE4R", "COH2D4", "'COH2D4' are not read"),
    ]:
        path.write_text(DECK.replace(old, new))
        with pytest.raises(fh.InputError, match=message):
            fh.MeshCell(path)


@pytest.mark.parametrize(("cell_type", "order"), [("triangle", 1), ("quadrilateral", 2), ("hexahedron", 2)])
def test_functions_of_dolfinx(tmp_path, cell_type, order):
    from mpi4py import MPI

    import basix.ufl
    import dolfinx
    import ufl

    dim = 2 + (cell_type == "hexahedron")
    data = read_mesh(plain(dim, cell_type == "triangle"))
    data = data.second_order() if order == 2 else data
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, order, shape=(dim,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, data.cells, element, data.points)
    phases = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="phases")
    phases.x.array[:] = data.phases[mesh.topology.original_cell_index]
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_function(phases)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(phases)
    assert assert_layers(tmp_path / "a.xdmf").mesh.order == order
    assert assert_layers(next(tmp_path.glob("*.vtu"))).mesh.order == order


def test_mixed_xdmf_that_counts_from_one(tmp_path):
    (tmp_path / "a.xdmf").write_text("""<Xdmf><Domain><Grid>
    <Topology TopologyType="Mixed" BaseOffset="1">
    <DataItem Dimensions="13">5 1 2 5 4  4 2 3 6  4 2 6 5</DataItem></Topology>
    <Geometry GeometryType="XY"><DataItem Dimensions="6 2">0 0 .5 0 2 0 0 3 .5 3 2 3</DataItem></Geometry>
    <Attribute Name="phases" Center="Cell"><DataItem Dimensions="3">7 9 9</DataItem></Attribute>
    </Grid></Domain></Xdmf>""")
    assert_layers(tmp_path / "a.xdmf")


def test_medit_needs_no_end(tmp_path):
    mesh = plain(2)
    mesh = meshio.Mesh(mesh.points, mesh.cells, cell_data={"medit:ref": mesh.cell_data["mat_id"]})
    mesh.write(path := tmp_path / "a.mesh")
    text = path.read_text().replace("End", "").rstrip()
    for content in (text, text + "\n"):
        path.write_text(content)
        assert_layers(path)
    for content in (text[:-2], text + "1"):
        path.write_text(content)
        with pytest.raises(fh.InputError, match="truncated"):
            fh.MeshCell(path)


def test_limits_and_other_formats(tmp_path):
    grid().cast_to_unstructured_grid().save(tmp_path / "a.vtu")
    grid().cast_to_unstructured_grid().save(tmp_path / "a.vtk")
    for name, old in [("a.vtu", b'NumberOfCells="27'), ("a.vtk", b"POINTS 64")]:
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(old, old + b"000000"))
        with pytest.raises(fh.InputError, match="past the limit"):
            fh.MeshCell(tmp_path / name)
    plain().write(tmp_path / "a.bdf")
    with pytest.raises(fh.InputError, match=r"Nastran.*meshio convert"):
        fh.MeshCell(tmp_path / "a.bdf")
    with pytest.raises(fh.InputError, match="give it as `mesh`"):
        fh.ImageCell(grid())
