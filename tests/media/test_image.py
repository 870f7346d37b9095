"""Pictures and arrays as periodic cells."""

import io
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from fehomog.media.image import ImageCell
from fehomog.support.errors import InputError

SEEN = np.array([[1, 0, 0], [1, 1, 0]], dtype=np.uint8)  # rows from the top
TILES = [[1, 1], [1, 0], [0, 0]]  # axis 0 to the right, axis 1 up
COLOURS = np.array([[0, 0, 255], [255, 255, 0]], dtype=np.uint8)


def tiles(image, **options):
    cell = ImageCell(image, **options)
    return cell.tiles(cell.dim).tolist()


def picture(mode):
    if mode == "P":
        image = Image.fromarray(1 - SEEN)
        image.putpalette(COLOURS[::-1].tobytes())
        return image
    if mode == "I;16":
        return Image.fromarray(SEEN + np.uint16(1000))
    return Image.fromarray(COLOURS[SEEN]).convert(mode, dither=Image.Dither.NONE)


def png(width, height, depth, kind, rows):
    def chunk(name, data):
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, 0))
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", data) + chunk(b"IEND", b"")


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "I;16"])
def test_pictures_are_read_as_seen_with_phases_by_grey(tmp_path, mode):
    for name, options in [("é 1.png", {}), ("a.tif", {}), ("b.tif", {"compression": "tiff_lzw"})]:
        picture(mode).save(tmp_path / name, **options)
        assert tiles(tmp_path / name) == TILES
    assert tiles(picture(mode)) == TILES


def test_sixteen_bit_colours_keep_their_low_bytes(tmp_path):
    (tmp_path / "a.png").write_bytes(png(3, 2, 16, 2, np.dstack([SEEN, SEEN * 0, SEEN * 0]).astype(">u2")))
    assert tiles(tmp_path / "a.png") == TILES


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_tags_are_followed(tmp_path, orientation):
    image = picture("L")
    image.getexif()[274] = orientation
    expected = tiles(ImageOps.exif_transpose(image))
    image.save(tmp_path / "a.png", exif=image.getexif())
    tifffile.imwrite(tmp_path / "a.tif", SEEN, extratags=[(274, "H", 1, orientation)])
    picture("L").save(tmp_path / "b.tif", compression="tiff_lzw", tiffinfo={274: orientation})
    assert tiles(tmp_path / "a.png") == tiles(tmp_path / "a.tif") == tiles(tmp_path / "b.tif") == expected


def test_tiff_variants(tmp_path):
    path = tmp_path / "a.tif"
    for data, options in [
        (1 - SEEN, {"photometric": "miniswhite"}),
        (SEEN == 0, {"photometric": "miniswhite", "software": "a scanner"}),
        (SEEN * np.float32(0.7), {"compression": "zlib"}),
        (np.moveaxis(COLOURS[SEEN], 2, 0), {"photometric": "rgb", "planarconfig": "separate"}),
    ]:
        tifffile.imwrite(path, data, **options)
        assert tiles(path) == TILES


def test_stacks_run_along_y3(tmp_path):
    pages = np.array([SEEN, 0 * SEEN, 1 - SEEN, SEEN, SEEN])
    tifffile.imwrite(tmp_path / "a.tif", pages, photometric="minisblack")
    tifffile.imwrite(tmp_path / "b.tif", pages, imagej=True, metadata={"axes": "ZYX"})
    first, *rest = map(Image.fromarray, pages)
    first.save(tmp_path / "c.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    first.save(tmp_path / "d.tif", save_all=True, append_images=rest)
    for page in pages:
        tifffile.imwrite(tmp_path / "e.tif", page, append=True)
    for name in "abcde":
        assert tiles(tmp_path / f"{name}.tif") == pages[:, ::-1].T.tolist()
    data = (tmp_path / "d.tif").read_bytes()
    (tmp_path / "d.tif").write_bytes(data[: len(data) * 3 // 5])
    with pytest.raises(InputError, match="truncated"):
        ImageCell(tmp_path / "d.tif")


def test_transparency_is_laid_over_white():
    hidden = np.random.default_rng(0).integers(0, 255, (2, 3, 3), dtype=np.uint8) * SEEN[..., None]
    assert tiles(Image.fromarray(np.dstack([hidden, 255 * (1 - SEEN)]))) == TILES
    with pytest.raises(InputError, match="same grey"):
        ImageCell(Image.fromarray(np.dstack([np.full_like(hidden, 255), 255 * SEEN])))


def test_colours_of_one_grey_are_never_merged():
    assert tiles(Image.fromarray(np.uint8([[255, 0, 0], [0, 130, 0]])[SEEN])) == TILES
    with pytest.raises(InputError, match=r"\(100, 100, 100\).* same grey"):
        ImageCell(Image.fromarray(np.uint8([[115, 91, 107], [100, 100, 100]])[SEEN]))


def test_many_greys_ask_for_a_threshold_and_accept_one(tmp_path):
    Image.fromarray(np.arange(100, 200, dtype=np.uint8)[None]).save(path := tmp_path / "a.png")
    with pytest.raises(InputError, match=r"a\.png: it has 100 grey levels, from 100 to 199; set `threshold`"):
        ImageCell(path)
    assert np.bincount(np.ravel(tiles(path, threshold=129))).tolist() == [30, 70]
    assert np.bincount(np.ravel(tiles(path, threshold=[109.5, 149.5]))).tolist() == [10, 40, 50]
    with pytest.raises(InputError, match="every pixel in one phase"):
        ImageCell(path, threshold=0.5)


@pytest.mark.parametrize("array", [SEEN == 1, SEEN * 200, SEEN * 3.0 - 1, SEEN[0], np.dstack([SEEN] * 3)])
def test_arrays_keep_their_axes_and_values(tmp_path, array):
    np.save(tmp_path / "a.npy", np.asfortranarray(array))
    np.savez_compressed(tmp_path / "a.npz", array)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/phases"] = array
    for image in (array, array.tolist(), *(tmp_path / f"a.{suffix}" for suffix in ("npy", "npz", "h5"))):
        assert tiles(image) == array.astype(int).tolist()
        assert str(ImageCell(image).phases(array.ndim)) == str(tuple(np.unique(array).astype(int).tolist()))


def test_key_picks_one_of_several_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", grey=SEEN * 0, labels=SEEN)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["grey"], file["labels"] = SEEN * 0, SEEN
    for path in (tmp_path / "a.npz", tmp_path / "a.h5"):
        assert tiles(path, key="labels") == SEEN.tolist()
        with pytest.raises(InputError, match="set `key` to one of grey, labels"):
            ImageCell(path)
        with pytest.raises(InputError, match="did you mean 'labels'"):
            ImageCell(path, key="label")


def test_pixel_size_sets_the_lattice():
    for size, sides in [(None, [2 / 3, 1]), (0.5, [1, 1.5]), ([1e-6, 2e-6], [2e-6, 6e-6])]:
        cell = pickle.loads(pickle.dumps(ImageCell(SEEN, pixel_size=size)))
        np.testing.assert_allclose(cell.lattice(2), np.diag(sides), rtol=1e-15)
        assert cell.phase_at(np.array([[0.25, 0.5], [-0.25, 1.5]]) * sides).tolist() == [0, 1]
    assert ImageCell(SEEN).describe() == ImageCell(SEEN == 1).describe() != ImageCell(1 - SEEN).describe()


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (SEEN / 2, {}, "not all whole numbers"),
        ([[0, np.nan]], {"threshold": 1}, r"pixel \(0, 1\) is nan"),
        (np.zeros((2,) * 4), {}, "1, 2 or 3 axes"),
        (np.zeros((0, 2)), {}, "not empty"),
        (SEEN, {"threshold": [2, 1]}, "ascending"),
        (SEEN, {"pixel_size": [1, 1, 1]}, "pixel_size"),
        (SEEN, {"pixel_size": 0}, "pixel_size"),
        ("missing.png", {}, "missing.png: no such file"),
    ],
)
def test_refusals(image, options, message):
    with pytest.raises(InputError, match=message):
        ImageCell(image, **options)


def test_pickles_and_truncated_files_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(InputError, match="got object"):
        ImageCell(tmp_path / "a.npy")
    noise = np.random.default_rng(0).integers(0, 2, (64, 64), dtype=np.uint8)
    np.save(tmp_path / "a.npy", noise)
    np.savez(tmp_path / "a.npz", noise)
    for name in ("a.png", "a.tif"):
        Image.fromarray(noise).save(tmp_path / name)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(InputError, match="truncated"):
            ImageCell(path)


@pytest.mark.parametrize("side", [9000, 10**5])
def test_size_limits_are_read_from_headers(tmp_path, side):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "u1", "fortran_order": False, "shape": (side,) * 2}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (side, side), "u1", chunks=(100, 100))
    (tmp_path / "a.png").write_bytes(png(side, side, 8, 0, []))
    tifffile.imwrite(tmp_path / "a.tif", shape=(9000, 9000), dtype="u1")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="past the limit"):
            ImageCell(path)
