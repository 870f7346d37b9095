"""Formats that people have and that are not read, each with the way to one that is."""

from pathlib import Path

from fehomog.support.errors import InputError

MESH_ENDINGS = (
    "msh",
    "msh2",
    "msh22",
    "msh4",
    "msh41",
    "geo",
    "xdmf",
    "xmf",
    "mesh",
    "meshb",
    "inp",
    "vtu",
    "vtp",
    "vts",
)

_FIJI = "open it in Fiji and save it as TIFF"
_MESHIO = "convert it with `meshio convert FILE mesh.vtu`, or with gmsh"
_PARAVIEW = "open it in ParaView, merge its blocks, and save it as .vti or .vtu"
_GMSH = "mesh it with gmsh, and give the .msh file"
_UNPACK = "unpack it first"

# The name, the endings, the first bytes, and the advice.
_FOREIGN: tuple[tuple[str, str, tuple[bytes, ...], str], ...] = (
    ("DICOM", "dcm dicom ima", (), "open the series in 3D Slicer or Fiji, and save it as NRRD or TIFF"),
    ("JPEG 2000", "jp2 j2k jpx", (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"), _FIJI),
    ("an AVIF, HEIF or JPEG XL picture", "avif heic heif jxl", (), "convert it with `magick FILE image.png`"),
    ("an icon, Targa, PCX, Photoshop or EXR picture", "ico tga pcx psd exr", (b"8BPS",), "export it as PNG"),
    ("a drawing (PDF, PostScript or SVG)", "pdf eps ps svg", (b"%PDF", b"%!PS"), "export it as PNG"),
    ("FITS", "fits fit", (b"SIMPLE  =",), _FIJI),
    ("Amira or Avizo", "am", (b"# AmiraMesh", b"# Avizo"), _FIJI),
    ("a microscope's own format", "czi nd2 lif dm3 dm4 txm isq", (b"ZISRAW",), _FIJI),
    ("a VGStudio or GeoDict volume", "vgi vgl gdt", (), "export raw voxels, and give `shape` and `dtype`"),
    ("an EBSD map", "ang ctf osc", (), "segment it in DREAM.3D, and give the .dream3d file"),
    ("NetCDF or Exodus", "e exo ex2", (b"CDF\1", b"CDF\2", b"CDF\5"), _PARAVIEW),
    ("a VTK collection", "pvd pvtu pvti vtm vtkhdf", (), _PARAVIEW),
    ("a spreadsheet (Excel or OpenDocument)", "xls xlsx xlsm ods", (), "save the sheet as CSV"),
    ("a Python pickle", "pkl pickle pt", (), "save the array with numpy.save"),
    ("a Parquet table", "parquet", (b"PAR1",), "save it as CSV"),
    ("a surface (STL, OBJ, PLY or OFF)", "stl obj ply off", (), _GMSH),
    ("a CAD model (STEP, IGES or BREP)", "step stp iges igs brep", (b"ISO-10303",), _GMSH),
    ("a Nastran, MED, CGNS, I-DEAS, SU2 or Netgen mesh", "bdf nas med cgns unv su2 vol", (), _MESHIO),
    ("a DOLFIN, TetGen or Triangle mesh", "xml node ele", (), _MESHIO),
    ("a Neper tessellation", "tess tesr", (), "have Neper write it with `-format vtk`, or mesh it"),
    ("an old DAMASK geometry", "geom", (), "convert it to .vti with DAMASK's `load_ASCII`"),
    ("an archive", "tar tgz 7z rar", (b"7z\xbc\xaf", b"Rar!"), _UNPACK),
)


def refuse_foreign(path: Path) -> None:
    """Name the format of a file that is known not to be read."""
    with path.open("rb") as stream:
        start = stream.read(132)
    ending = "dcm" if start[128:] == b"DICM" else path.suffix.lower()[1:]
    for name, endings, starts, advice in _FOREIGN:
        if ending in endings.split() or start.startswith(starts):
            raise InputError(f"it is {name}, which is not read; {advice}")
    if start.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"PK\3\4", b"\x28\xb5\x2f\xfd")):
        raise InputError(f"it is compressed (gzip, bzip2, xz, zip or zstd); {_UNPACK}")
