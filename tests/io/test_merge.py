import numpy as np
import pytest
import tifffile
from astropy.io import fits

from aosense import InputError
from aosense.estimation.setup import Setup
from aosense.io.bench_file import load_bench
from aosense.io.merge import merge
from aosense.io.stacks import Stack, read_stack
from tests.io.forms import FRAMES, grey_tiff

HEADER = {"wavelength": 635e-9, "f_number": 20.0, "pixel_size": 5.86e-6, "defocus": [-1e-7, 0.0, 1e-7]}


def test_flags_then_bench_then_header_and_each_disagreement_is_said(tmp_path):
    text = '[optics]\nwavelength = "532nm"\nf_number = 20\npixel_size = "3.45 µm"\nobscuration = 0\n'
    (tmp_path / "bench.toml").write_text(text, encoding="utf-16", newline="\r\n")
    stack = Stack(FRAMES, HEADER | {"obscuration": 0.3, "spiders": 4})
    merged = merge(stack, {"pixel_size": 4e-6, "gain": None}, load_bench(tmp_path / "bench.toml"))
    assert merged.settings == HEADER | {
        "wavelength": 532e-9,
        "pixel_size": 4e-6,
        "obscuration": 0,
        "spiders": 4,
    }
    assert [merged.sources[name] for name in ("pixel_size", "wavelength", "defocus")] == [
        "flags",
        "bench",
        "header",
    ]
    assert sorted(merged.notes) == [
        "Used obscuration 0 from the bench file, not obscuration 0.3 from the header.",
        "Used pixel size 4um from the flags, not pixel size 3.45um from the bench file.",
        "Used pixel size 4um from the flags, not pixel size 5.86um from the header.",
        "Used wavelength 532nm from the bench file, not wavelength 635nm from the header.",
    ]


def test_the_aperture_and_the_planes_each_come_whole_from_one_source():
    header = {
        "wavelength": 5e-7,
        "na": 1.2,
        "index": 1.33,
        "pixel_size": 5e-6,
        "diversity": np.zeros((3, 8, 8)),
    }
    merged = merge(Stack(FRAMES, header), {"f_number": 20, "z_step": -1e-3})
    setup = Setup(**merged.prepare()[0])
    assert (setup.optics.f_number, setup.optics.na, setup.optics.index, setup.diversity) == (
        20,
        None,
        1,
        None,
    )
    assert setup.z.tolist() == [1e-3, 0, -1e-3]
    assert len(merged.notes) == 2


def test_what_is_missing_is_listed_with_its_flags():
    merged = merge(Stack(FRAMES, {"f_number": 20}))
    assert merged.missing == ["wavelength", "pixel_size", "planes"]
    with pytest.raises(InputError, match=r"--wavelength.*--pixel.*--z-step"):
        merged.prepare()
    assert merge(Stack(FRAMES), {"wavelength": 5e-7, "sampling": 2, "defocus": [0]}).missing == []


def test_repeats_in_a_row_and_in_passes():
    repeats = np.stack([FRAMES, FRAMES // 2])
    in_a_row, passes = (
        Stack(frames.reshape(6, 20, 24), HEADER) for frames in (repeats.swapaxes(0, 1), repeats)
    )
    with pytest.raises(InputError, match=r"6 planes, but 3 positions.*--repeats 2.*--sweeps 2"):
        merge(in_a_row).prepare()
    np.testing.assert_array_equal(merge(in_a_row).prepare(repeats=2)[1], repeats)
    np.testing.assert_array_equal(merge(passes).prepare(sweeps=2)[1], repeats)
    with pytest.raises(InputError, match="do not divide"):
        merge(passes).prepare(sweeps=4)


def test_unnamed_axes_are_told_apart_by_the_plane_count(tmp_path):
    repeats = np.stack([FRAMES, FRAMES // 2])
    for array in (repeats, repeats.swapaxes(0, 1)):
        np.save(tmp_path / "a.npy", array)
        np.testing.assert_array_equal(merge(read_stack(tmp_path / "a.npy"), HEADER).prepare()[1], repeats)
    np.save(tmp_path / "a.npy", np.stack([FRAMES] * 3, axis=1))
    with pytest.raises(InputError, match="--axes"):
        merge(read_stack(tmp_path / "a.npy"), HEADER).prepare()
    np.testing.assert_array_equal(
        merge(read_stack(tmp_path / "a.npy", axes="ztyx"), HEADER).prepare()[1][2], FRAMES
    )


@pytest.mark.parametrize("unit", ["um", "micron", "\\u00B5m"])
def test_an_imagej_scale_is_used_with_a_caution(tmp_path, unit):
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 0.3}
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, resolution=(1 / 0.054,) * 2, metadata=metadata)
    stack = read_stack(tmp_path / "a.tif")
    assert stack.settings == {"pixel_size": 54e-9, "z_step": 300e-9}
    assert "often wrong" in merge(stack).notes[0]
    assert merge(stack, {"pixel_size": 130e-9, "z": [0, 3e-7, 6e-7]}).notes == [
        "Used pixel size 130nm from the flags, not pixel size 54nm from the header."
    ]


def test_ome_metadata_are_read_and_print_resolutions_are_not(tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.13, "PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm"}
    grey_tiff(tmp_path / "a.ome.tif", FRAMES, metadata=metadata | {"Channel": {"EmissionWavelength": 520}})
    assert read_stack(tmp_path / "a.ome.tif").settings == {
        "pixel_size": 13e-8,
        "z_step": 3e-7,
        "wavelength": 52e-8,
    }
    grey_tiff(tmp_path / "b.tif", FRAMES, resolution=(72, 72), resolutionunit="inch")
    assert read_stack(tmp_path / "b.tif").settings == {}


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"WAVELEN": 6.35e-7}, {"wavelength": 635e-9}),
        ({"WAVELEN": (635, "[nm] laser")}, {"wavelength": 635e-9}),
        ({"LAMBDA": (0.635, "in microns")}, {"wavelength": 635e-9}),
        ({"WAVELNTH": "635 nm"}, {"wavelength": 635e-9}),
        (
            {"XPIXSZ": 5.86, "FOCRATIO": "20", "EGAIN": 0.5},
            {"pixel_size": 5.86e-6, "f_number": 20, "gain": 0.5},
        ),
        ({"GAIN": 120, "INDEX": 4}, {}),
        ({"EGAIN": 0.0, "XPIXSZ": 0.0, "FOCRATIO": -1, "WAVELEN": 635}, {}),
    ],
)
def test_other_programs_fits_cards(tmp_path, cards, expected):
    header = fits.Header()
    header.update(cards)
    fits.writeto(tmp_path / "a.fits", FRAMES, header)
    stack = read_stack(tmp_path / "a.fits")
    assert stack.settings == expected
    assert len(stack.notes) == (4 if "WAVELEN" in cards and not expected else 0)


def test_single_frames_bring_their_own_positions(tmp_path):
    for plane, frame in enumerate(FRAMES):
        fits.writeto(tmp_path / f"{plane}.fits", frame, fits.Header([("ZPOS1", plane - 1, "[mm]")]))
    assert read_stack(tmp_path).settings == {"z": [-1e-3, 0, 1e-3]}


def test_a_bad_value_from_the_header_is_traced_to_it():
    with pytest.raises(InputError, match=r"sampling of.*header gives pixel size 353um"):
        merge(Stack(FRAMES, {"pixel_size": 353e-6}), HEADER | {"pixel_size": None}).prepare()


def test_a_bench_file_that_names_no_scene_leaves_the_headers():
    merged = merge(Stack(FRAMES, HEADER | {"scene": "extended"}), {}, load_bench("sim"))
    assert merged.settings["scene"] == "extended"
