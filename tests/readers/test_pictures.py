"""The same pixels give the same phases, however a picture is saved."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from imagecodecs import png_encode
from PIL import Image

import fehomog as fh

MASK = np.arange(16).reshape(4, 4) < 4


def seen(path, **options):
    """The phases, in rows from the top."""
    return fh.ImageCell(path, **options).tiles(2).T[::-1].tolist()


def netpbm(path, samples, white, plain=False):
    kind = 2 + (samples.ndim == 3) + 3 * (not plain)
    data = (
        " ".join(map(str, samples.ravel())).encode()
        if plain
        else samples.astype(f">u{1 + (white > 255)}").tobytes()
    )
    path.write_bytes(f"P{kind}\n# a scan\n{samples.shape[1]} {samples.shape[0]}\n{white}\n".encode() + data)


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 4, 8, 12, 16]))
def test_container_compression_depth_and_photometric_flag_do_not_matter(tmp_path_factory, seed, bits):
    rng, folder, white = np.random.default_rng(seed), tmp_path_factory.mktemp("same"), 2**bits - 1
    levels = np.sort(rng.choice(white + 1, min(4, white + 1), replace=False))
    phases = rng.permutation(np.arange(35) % len(levels)).reshape(5, 7)
    grey = levels[phases].astype("u2" if bits > 8 else "u1")
    colour = np.dstack([grey] * 3)
    ramp = np.tile(np.arange(256**grey.itemsize, dtype="u2") * (257 if bits <= 8 else 1), (3, 1))
    kinds = [
        (grey, "minisblack", None),
        (~grey, "miniswhite", None),
        (colour, "rgb", None),
        (grey, "palette", ramp),
    ]
    signed = (grey.astype(int) - 2 ** (8 * grey.itemsize - 1)).astype(f"i{grey.itemsize}")
    kinds += [(signed, "minisblack", None), (~signed, "miniswhite", None), (grey / white, "minisblack", None)]
    for k, (data, flag, table) in enumerate(kinds):
        for compression in (None, "lzw", rng.choice(["zlib", "packbits", "zstd", "lzma"])):
            options = {"compression": compression, "byteorder": rng.choice(["<", ">"]), "colormap": table}
            tifffile.imwrite(folder / f"{k}{compression}.tif", data, photometric=flag, **options)
    if bits in (2, 4, 12):
        tifffile.imwrite(folder / "packed.tif", white - grey, photometric="miniswhite", bitspersample=bits)
    for name, data in [("grey", grey), ("colour", colour)]:
        (folder / f"{name}.png").write_bytes(png_encode(data))
        netpbm(folder / f"{name}.pnm", data, white)
        netpbm(folder / f"{name}-plain.pnm", data, white, plain=True)
    (folder / "alpha.png").write_bytes(png_encode(np.dstack([grey, ~np.zeros_like(grey)])))
    for suffix in ("bmp", "gif", "webp") if bits <= 8 else ():
        Image.fromarray(grey).save(folder / f"a.{suffix}", lossless=True)
    if bits == 1:
        for name, options in [("1.png", {}), ("1.pbm", {}), ("fax.tif", {"compression": "group4"})]:
            Image.fromarray(grey == 1).save(folder / name, **options)
        tifffile.imwrite(folder / "mask.tif", grey == 1)
        tifffile.imwrite(folder / "mask-lzw.tif", grey == 1, compression="zlib")
    for path in folder.iterdir():
        assert seen(path) == phases.tolist(), path.name
        if path.suffix in (".png", ".pnm") and bits > 1:  # thresholds are in the file's units
            assert seen(path, threshold=levels[1]) == (phases > 1).tolist(), path.name


def test_a_mask_of_tifffile_keeps_true_as_phase_one(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", MASK)
    result = fh.solve_cell(fh.Linear({"false": 1, "true": 10}), np.eye(2), image=path)
    assert result.value == pytest.approx(2 / (0.75 + 0.025), rel=1e-6)
    assert "`labels`" in result.warnings[0] and result.phase_fractions == {0: 0.75, 1: 0.25}
    assert seen(path, labels=True) == MASK.tolist() and seen(path, labels=False) == (~MASK).tolist()


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
def test_a_palette_that_reorders_the_labels_is_pointed_out(tmp_path, suffix):
    image = Image.fromarray(np.uint8([[0, 1, 2]]))
    image.putpalette([255, 0, 0, 0, 255, 0, 0, 0, 255])
    image.save(path := tmp_path / f"a.{suffix}")
    assert seen(path) == [[1, 2, 0]] and "`labels`" in fh.ImageCell(path).warnings[0]
    assert seen(path, labels=True) == [[0, 1, 2]] and not fh.ImageCell(path, labels=True).warnings
    assert seen(image.convert("RGB"), labels=True) == [[0xFF0000, 0xFF00, 0xFF]]


def test_a_threshold_in_the_wrong_units_is_pointed_out(tmp_path):
    disc = np.hypot(*(np.indices((32, 32)) - 15.5)) < 9
    Image.fromarray(disc * np.uint8(255)).save(path := tmp_path / "a.jpg")
    (warning,) = fh.ImageCell(path, threshold=0.5).warnings
    assert "file's own units, which run from 0 to 255" in warning
    assert seen(path, threshold=127) == disc.tolist() and not fh.ImageCell(path, threshold=127).warnings


def test_other_colour_models_of_tiff(tmp_path):
    image = Image.fromarray(np.kron(MASK, np.full((8, 8), 200, np.uint8)))
    for mode, compression in [("CMYK", "tiff_lzw"), ("YCbCr", "raw"), ("RGB", "jpeg"), ("YCbCr", "jpeg")]:
        image.convert(mode).save(tmp_path / "a.tif", compression=compression)
        assert seen(tmp_path / "a.tif", threshold=100) == (np.asarray(image) > 0).tolist()


def test_a_picture_of_grains(tmp_path):
    grains = np.arange(1, 401, dtype=np.uint16).reshape(20, 20)
    tifffile.imwrite(path := tmp_path / "a.tif", grains)
    assert seen(path) == seen(path, labels=True) == grains.tolist()
    assert "`labels`" in fh.ImageCell(path).warnings[0]
    tifffile.imwrite(path, 7 * grains)
    with pytest.raises(fh.InputError, match=r"400 grey levels.*`labels`"):
        fh.ImageCell(path)


def test_a_smooth_interface_follows_the_greys(tmp_path):
    radius = np.hypot(*(np.indices((16, 16)) + 0.5) / 16 - 0.5)
    Image.fromarray(np.uint16(60000 * radius)).save(path := tmp_path / "a.png")
    cell = fh.ImageCell(path, threshold=18000, interface="smooth")
    assert cell.fractions(2)[0] == pytest.approx(np.pi * 0.09, rel=1e-3)
    assert fh.ImageCell(path, threshold=18000).fractions(2)[0] != pytest.approx(np.pi * 0.09, rel=1e-2)
