from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from aosense import InputError
from aosense.io.folders import expand, frame_order, natural_order
from aosense.io.stacks import read_image, read_stack
from tests.io.forms import FORMS, FRAMES, grey_tiff, hdus, save


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_frames(tmp_path, name):
    frames = read_stack(save(name, tmp_path)).frames
    np.testing.assert_array_equal(frames, FRAMES)
    assert frames.dtype.isnative and frames.flags.c_contiguous


def test_nan_and_blank_pixels_are_nan(tmp_path):
    expected = FRAMES.astype("f4")
    expected[1, 2, 3] = np.nan
    fits.writeto(tmp_path / "nan.fits", expected)
    unsigned = np.maximum(FRAMES, 1)
    unsigned[1, 2, 3] = 0
    fits.writeto(tmp_path / "blank.fits", unsigned)
    fits.setval(tmp_path / "blank.fits", "BLANK", value=-32768)
    for name in ("nan.fits", "blank.fits"):
        np.testing.assert_array_equal(read_stack(tmp_path / name).frames, expected)


def test_eight_bit_bitmaps_and_text_images(tmp_path):
    frame = (FRAMES[0] >> 8).astype("u1")
    Image.fromarray(frame).save(tmp_path / "grey.bmp")
    Image.fromarray(frame).convert("RGB").save(tmp_path / "rgb.bmp")
    Image.fromarray(frame).convert("P").save(tmp_path / "palette.png")
    np.savetxt(tmp_path / "frame.csv", frame, fmt="%d", delimiter=";")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_image(path), frame)


def test_several_darks_are_averaged(tmp_path):
    np.testing.assert_allclose(read_image(save("bzero.fits", tmp_path)), FRAMES.mean(axis=0))


@pytest.mark.parametrize(
    ("shape", "planes"), [((32, 32, 9), 9), ((9, 32, 32), 9), ((41, 16, 16), 41), ((9, 20, 24), 9)]
)
def test_the_plane_axis_of_a_bare_array_is_found(tmp_path, shape, planes):
    np.save(tmp_path / "a.npy", np.ones(shape))
    assert len(read_stack(tmp_path / "a.npy").frames) == planes


@pytest.mark.parametrize("shape", [(32, 32, 9), (16, 16, 41), (20, 24, 9), (16, 16, 16)])
def test_matlab_planes_come_last(tmp_path, shape):
    array = np.random.default_rng(0).random(shape)
    scipy.io.savemat(tmp_path / "a.mat", {"I": array})
    np.testing.assert_array_equal(read_stack(tmp_path / "a.mat").frames, np.moveaxis(array, -1, 0))


def test_an_open_plane_axis_names_the_flag_that_settles_it(tmp_path):
    array = np.random.default_rng(0).random((30, 40, 9))
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="--axes yxz"):
        read_stack(tmp_path / "a.npy")
    np.testing.assert_array_equal(
        read_stack(tmp_path / "a.npy", axes="YXZ").frames, np.moveaxis(array, -1, 0)
    )
    for axes in ("yx", "zzx", "abc"):
        with pytest.raises(InputError, match="--axes"):
            read_stack(tmp_path / "a.npy", axes=axes)


def test_two_stacks_in_a_file_need_a_name(tmp_path):
    np.savez(tmp_path / "two.npz", before=FRAMES // 2, after=FRAMES)
    hdus(fits.ImageHDU(FRAMES // 2, name="BEFORE"), fits.ImageHDU(FRAMES, name="AFTER")).writeto(
        tmp_path / "two.fits"
    )
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"(?i)--dataset from before \(3 x 20 x 24\), after"):
            read_stack(path)
        np.testing.assert_array_equal(read_stack(path, dataset="after").frames, FRAMES)
        with pytest.raises(InputError, match=r"(?i)afte'.*after"):
            read_stack(path, dataset="afte")


def test_true_colour_needs_a_channel(tmp_path):
    tifffile.imwrite(
        tmp_path / "rgb.tif", np.stack([FRAMES // 2, FRAMES, FRAMES * 0], axis=-1), photometric="rgb"
    )
    tifffile.imwrite(tmp_path / "two.tif", np.stack([FRAMES // 2, FRAMES], axis=1), imagej=True)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="--channel"):
            read_stack(path)
        np.testing.assert_array_equal(read_stack(path, channel=1).frames, FRAMES)
        with pytest.raises(InputError, match="no channel 7"):
            read_stack(path, channel=7)


def test_a_hyperstack_names_its_repeats(tmp_path):
    repeats = np.stack([FRAMES, FRAMES // 2, FRAMES // 3])
    grey_tiff(tmp_path / "a.ome.tif", repeats.swapaxes(0, 1), ome=True, metadata={"axes": "ZTYX"})
    stack = read_stack(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(stack.frames, repeats)
    assert stack.repeats_first


@pytest.mark.parametrize(
    "names",
    [
        "z1 z9 z10 z100",
        "z-300 z-150 z0 z150",
        "z-1 z-2 z-10",
        "z_-2 z_-1",
        "-1.5um -0.25um +0.25um 0.5um",
        "2025-01-31_9 2025-01-31_10 2025-02-01_1",
        "a9 B9 b10",
    ],
)
def test_natural_order(names):
    paths = [Path(f"{name}.tif") for name in names.split()]
    assert natural_order(paths[::-1]) == paths
    assert frame_order(sorted(paths, key=str)) == paths


@settings(max_examples=40)
@given(st.lists(st.integers(-2000, 2000), unique=True, min_size=1, max_size=8))
def test_natural_order_is_that_of_the_numbers(numbers):
    paths = {number: Path(f"scan 7/z_{number}nm.fits") for number in numbers}
    assert natural_order(list(paths.values())) == [paths[number] for number in sorted(numbers)]


def test_a_typed_order_is_kept_or_questioned():
    named = [Path(name) for name in ("minus.tif", "focus.tif", "plus.tif")]
    assert frame_order(named) == named
    numbered = [Path(name) for name in ("z3.tif", "z2.tif", "z1.tif")]
    with pytest.raises(InputError, match="--file-order"):
        frame_order(numbered)
    assert frame_order(numbered, "given") == numbered
    assert frame_order(numbered, "natural") == numbered[::-1]


def test_a_list_of_frames_says_its_order(tmp_path):
    folder = save("fits frames", tmp_path)
    for paths in (sorted(folder.glob("z*")), expand([str(folder / "z*.fits")])):
        stack = read_stack(paths)
        np.testing.assert_array_equal(stack.frames, FRAMES)
        assert "z9.fits, z10.fits, z11.fits" in stack.notes[0]


def test_frames_of_two_sizes_are_refused_by_name(tmp_path):
    folder = save("fits frames", tmp_path)
    fits.writeto(folder / "z12.fits", FRAMES[0, :10])
    with pytest.raises(InputError, match=r"z12\.fits is 1 x 10 x 24"):
        read_stack(folder)


@pytest.mark.parametrize(
    ("name", "write"), [("a.npz", np.savez), ("a.mat", lambda path, **arrays: scipy.io.savemat(path, arrays))]
)
def test_one_array_a_plane(tmp_path, name, write):
    path = tmp_path / name
    write(path, **dict(zip(("minus", "focus", "plus"), FRAMES, strict=True)), small=FRAMES[0, :9])
    with pytest.raises(InputError, match="list them in order"):
        read_stack(path)
    np.testing.assert_array_equal(read_stack(path, dataset="minus, focus,plus").frames, FRAMES)
    with pytest.raises(InputError, match="differ in size"):
        read_stack(path, dataset="minus,small")


def test_a_folder_of_text_frames_says_how_to_give_them(tmp_path):
    for place, frame in enumerate(FRAMES):
        np.savetxt(tmp_path / f"z{place}.csv", frame, "%d", ";")
    with pytest.raises(InputError, match=r"\*\.csv"):
        read_stack(tmp_path)
    np.testing.assert_array_equal(read_stack(expand([str(tmp_path / "*.csv")])).frames, FRAMES)


def test_a_misspelt_file_order_is_refused():
    with pytest.raises(InputError, match="did you mean 'natural'"):
        read_stack(["z10.tif", "z9.tif"], file_order="naturel")


def test_each_extension_may_give_its_own_position(tmp_path):
    path, z = tmp_path / "a.fits", [-1e-6, 0.0, 2e-6]
    hdus(
        *(fits.ImageHDU(frame, fits.Header({"ZPOS1": at})) for frame, at in zip(FRAMES, z, strict=True))
    ).writeto(path)
    assert read_stack(path).settings == {"z": z}
    assert read_stack(path, dataset="3,2,1").settings == {"z": z[::-1]}
    np.testing.assert_array_equal(read_stack(path, dataset=2).frames, FRAMES[1:2])
