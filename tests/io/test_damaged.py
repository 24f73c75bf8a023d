import gzip
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from aosense import InputError
from aosense.io.stacks import read_stack
from aosense.io.vectors import read_vector
from tests.io.forms import FORMS, FRAMES, grey_tiff, save

FILES = [name for name in FORMS if "frames" not in name]


def refused(path, match):
    with pytest.raises(InputError, match=match) as caught:
        read_stack(path)
    assert path.name in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize("name", FILES)
def test_a_cut_file_is_refused_or_still_whole(tmp_path, name, capfd):
    path = save(name, tmp_path)
    content, refusals = path.read_bytes(), 0
    for share in (0.003, 0.1, 0.3, 0.45, 0.62, 0.8, 0.97):
        path.write_bytes(content[: int(share * len(content))])
        try:
            np.testing.assert_array_equal(read_stack(path).frames, FRAMES)
        except InputError as error:
            assert name in str(error)
            refusals += 1
    assert refusals >= 3
    assert capfd.readouterr().err == ""


def test_a_cut_png_is_refused(tmp_path):
    path = save("png frames", tmp_path) / "z10.PNG"
    path.write_bytes(path.read_bytes()[:-200])
    refused(path, "truncated")


@pytest.mark.parametrize(
    "name", ["bzero.fits", "tiles.fits.fz", "imagej.tif", "lzw.tif", "plain.npz", "plain.npy"]
)
def test_scrambled_bytes_raise_nothing_but_input_errors(tmp_path, name):
    path, rng = save(name, tmp_path), np.random.default_rng(0)
    content = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(15):
        scrambled = content.copy()
        scrambled[rng.integers(0, 400, 3)] = rng.integers(0, 256, 3)
        path.write_bytes(scrambled.tobytes())
        try:
            assert read_stack(path).frames.ndim in (3, 4)
        except InputError as error:
            assert name in str(error)


def huge_fits(path, side):
    cards = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 3, "NAXIS1": side, "NAXIS2": side, "NAXIS3": 3}
    content = fits.Header(cards).tostring().encode() + bytes(2880)
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


def huge_npy(path, side):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<u2", "fortran_order": False, "shape": (3, side, side)}
        )


def huge_npz(path, side):
    huge_npy(path, side)
    content = path.read_bytes()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("frames.npy", content)


def huge_tiff(path, side):
    grey_tiff(path, FRAMES[0], metadata=None, compression="zlib" if "zlib" in path.name else None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(side)


def huge_png(path, side):
    def chunk(content):
        return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))

    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 16, 0, 0, 0, 0)
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT" + zlib.compress(b"")) + chunk(b"IEND")
    )


def huge_hdf5(path, side):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", (3, side, side), "u2", chunks=(1, 64, 64))[0, 0, 0] = 1


def huge_matlab(path, side):
    content = save("v5.mat", path.parent).read_bytes()
    path.write_bytes(content.replace(struct.pack("<3i", 20, 24, 3), struct.pack("<3i", side, side, 3)))


@pytest.mark.parametrize("side", [20_000, 1_000_000])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.fits", huge_fits),
        ("a.fits.gz", huge_fits),
        ("a.npy", huge_npy),
        ("a.npz", huge_npz),
        ("a.tif", huge_tiff),
        ("zlib.tif", huge_tiff),
        ("a.png", huge_png),
        ("a.h5", huge_hdf5),
        ("a.mat", huge_matlab),
    ],
)
def test_an_enormous_declared_size_is_refused_before_it_is_allocated(tmp_path, name, write, side):
    write(tmp_path / name, side)
    tracemalloc.start()
    try:
        refused(tmp_path / name, "too large|truncated|damaged")
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_loaded(tmp_path):
    array = np.full((3, 8, 8), Trap(tmp_path / "sprung"))
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", array)
    refused(tmp_path / "a.npy", "pickled")
    refused(tmp_path / "a.npz", "pickled")
    assert not (tmp_path / "sprung").exists()


def test_what_is_no_stack_is_named(tmp_path):
    (tmp_path / "empty.fits").touch()
    (tmp_path / "words.tif").write_text("not an image", encoding="utf-8")
    (tmp_path / "folder").mkdir()
    np.save(tmp_path / "complex.npy", FRAMES * 1j)
    np.save(tmp_path / "list.npy", np.arange(100))
    fits.PrimaryHDU().writeto(tmp_path / "header.fits")
    for name, cause in {
        "missing.fits": "no such file",
        "empty.fits": "empty",
        "words.tif": "not a FITS, TIFF",
        "folder": "no image files",
        "complex.npy": "not real numbers",
        "list.npy": "not frames",
        "header.fits": "no array",
    }.items():
        refused(tmp_path / name, cause)


def test_a_flat_that_was_declared_but_never_written_is_not_zeros(tmp_path):
    with h5py.File(tmp_path / "flat.h5", "w") as file:
        file.create_dataset("flat", (52,), "f8")
    with pytest.raises(InputError, match="never written"):
        read_vector(tmp_path / "flat.h5", 52)
