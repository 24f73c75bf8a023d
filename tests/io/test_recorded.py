"""Whatever a file records that changes the answer is used, or a note says that it was not."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from astropy import units
from astropy.io import fits

from aosense import InputError
from aosense.batch.job import Job
from aosense.batch.sources import find_stacks, split_into_parts
from aosense.io.formats.scales import metres
from aosense.io.merge import merge
from aosense.io.stacks import read_stack
from tests.io.microscopes import (
    FALLING_M,
    FALLING_UM,
    RECORDING,
    STACK,
    image_stacks,
    ome,
    record,
    single_frames,
)

OPTICS = {"wavelength": 520e-9, "na": 0.85, "pixel_size": 130e-9}


def planes_and_notes(path, **flags):
    merged = merge(read_stack(path), OPTICS | flags)
    return merged.prepare()[0]["z"], " ".join(merged.notes)


def stacks_in(*paths, **reading):
    job = Job(reading=reading)
    sources = split_into_parts(find_stacks(paths, job.read)[0], job.read_options)
    return [job.merged(source).stack for source in sources]


@pytest.mark.parametrize(
    ("factor", "unit"),
    [(1, "µm"), (1e3, "nm"), (1e-3, "mm"), (1, None), (1e-6, "reference frame"), (1e-6, "µm"), (40, None)],
)
def test_each_planes_position_is_used_whatever_its_unit_claims(tmp_path, factor, unit):
    planes = {"PositionZ": [factor * z for z in FALLING_UM]} | ({"PositionZUnit": [unit] * 5} if unit else {})
    path = ome(tmp_path / "a.ome.tif", PhysicalSizeZ=0.25, Plane=planes)
    z, notes = planes_and_notes(path)
    np.testing.assert_allclose(z, FALLING_M, atol=1e-13)
    assert "assumed" not in notes and "--reverse-z" in notes
    np.testing.assert_allclose(planes_and_notes(path, reverse_z=True)[0], -np.array(FALLING_M), atol=1e-13)
    assert "opposite directions" in planes_and_notes(path, z_step=250e-9)[1]


@pytest.mark.parametrize(
    ("readings", "step_um", "said"),
    [
        (None, 0.25, "direction of z is assumed"),
        ([7.0] * 5, 0.25, "direction of z is assumed"),  # a piezo made the steps, and another drive was read
        ([8.0, 8.0, 7.5, 7.5, 7.0], -0.25, "incomplete"),
    ],
)
def test_the_step_stands_in_for_readings_that_tell_too_little(tmp_path, readings, step_um, said):
    planes = {"Plane": {"PositionZ": readings}} if readings else {}
    z, notes = planes_and_notes(ome(tmp_path / "a.ome.tif", PhysicalSizeZ=0.25, **planes))
    np.testing.assert_allclose(np.diff(z), 1e-6 * step_um)
    assert said in notes


def test_positions_follow_their_channel_and_time(tmp_path):
    signs = np.array([[1, -1], [2, -2], [3, -3]])
    readings = (signs[..., np.newaxis] * np.arange(5.0)).ravel().tolist()
    planes = {"PositionZ": readings, "PositionZUnit": ["µm"] * 30}
    channels = {"Name": ["GFP", "Cy5"], "EmissionWavelength": [520, 670]}
    path = ome(tmp_path / "a.ome.tif", RECORDING[0], "TCZYX", Plane=planes, Channel=channels)
    with pytest.raises(InputError, match="0 is GFP 520nm, 1 is Cy5 670nm"):
        read_stack(path)
    for time, stack in enumerate(stacks_in(path, channel="cy5")):
        np.testing.assert_array_equal(stack.frames, RECORDING[0, time, 1])
        np.testing.assert_allclose(np.diff(stack.settings["z"]), 1e-6 * signs[time, 1])
        assert stack.settings["wavelength"] == 670e-9
    assert "3 times are summed" in read_stack(path, channel=0).notes[0]
    with pytest.raises(InputError, match="no time 3"):
        read_stack(path, channel=0, time=3)


def test_readings_group_the_repeats(tmp_path):
    planes = {"PositionZ": [1.0, 1.0, 2.0, 2.0, 4.0, 4.0], "PositionZUnit": ["µm"] * 6}
    merged = merge(
        read_stack(ome(tmp_path / "a.ome.tif", RECORDING[:, :, 0, 0].reshape(6, 10, 12), Plane=planes)),
        OPTICS,
    )
    np.testing.assert_allclose(merged.prepare(repeats=2)[0]["z"], [-1e-6, 0, 2e-6])
    with pytest.raises(InputError, match="readings differ"):
        merged.prepare(sweeps=2)


def test_every_ome_unit_of_length():
    names = {"µm": "um", "Å": "Angstrom", "ua": "AU", "ly": "lyr", "in": "inch", "thou": "mil"}
    symbols = [f"{prefix}m" for prefix in (*"YZEPTGMkh", "da", "", *"dcmµnpfazy")]
    with units.imperial.enable():
        for symbol in (*symbols, "Å", "thou", "in", "ft", "yd", "mi", "ua", "ly", "pc"):
            assert metres(2, symbol) == pytest.approx(
                2 * units.Unit(names.get(symbol, symbol)).to("m"), rel=1e-9, abs=0
            )
    assert (metres(72, "pt"), metres(12, "li")) == (0.0254, 0.0254)
    assert np.isnan([metres(1, "pixel"), metres(1, "reference frame"), metres("a", "m")]).all()


def test_each_image_of_an_ome_file_is_a_position(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif", ome=True) as file:
        for position, size in enumerate((0.1, 0.2)):
            file.write(RECORDING[position, 0, 0], metadata={"axes": "ZYX", "PhysicalSizeX": size})
    assert [stack.settings["pixel_size"] for stack in stacks_in(path)] == [1e-7, 2e-7]
    np.testing.assert_array_equal(read_stack(path, position=1).frames, RECORDING[1, 0, 0])
    assert len(stacks_in(path, position=1)) == 1


def test_an_ome_stack_in_a_file_for_each_plane_is_one_stack(tmp_path):
    data = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    planes = "".join(
        f'<Plane TheZ="{z}" TheC="0" TheT="0" PositionZ="{um}"/>' for z, um in enumerate(FALLING_UM)
    )
    for z, frame in enumerate(STACK):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}">'
            '<Instrument><Objective ID="a" LensNA="0.3"/>'
            '<Objective ID="b" LensNA="1.4" Immersion="Oil"/></Instrument>'
            '<Image ID="i"><ObjectiveSettings ID="b"/>'
            '<Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="12" '
            f'SizeY="10" SizeZ="5" SizeC="1" SizeT="1">{data}{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", frame, description=xml, metadata=None)
    for stack in (*stacks_in(tmp_path), read_stack(tmp_path), read_stack(tmp_path / "3.ome.tif")):
        np.testing.assert_array_equal(stack.frames, STACK)
        assert stack.settings == {"na": 1.4, "index": 1.518, "z": FALLING_M}
    assert len(stacks_in(tmp_path)) == 1 and "1.518 was assumed" in " ".join(merge(stack).notes)


@pytest.mark.parametrize("form", ["2 txt", "2 info", "1 txt", "stack"])
def test_micro_managers_forms(tmp_path, form):
    if form == "stack":
        first = image_stacks(tmp_path)[0]
    else:
        first = single_frames(tmp_path, int(form[0]), form[2:]) / "Pos0"
    stacks = stacks_in(tmp_path, channel=1)
    np.testing.assert_array_equal(
        [stack.frames for stack in stacks], RECORDING[:, :, 1].reshape(6, 5, 10, 12)
    )
    for stack in stacks:
        assert (stack.settings, stack.binning) == ({"pixel_size": 130e-9, "z": FALLING_M}, (2, 2))
        assert stack.z_origin_m == 100.5e-6
    assert len(stacks_in(first, channel=0)) == 3
    with pytest.raises(InputError, match="--channel" if form == "2 info" else "0 is GFP, 1 is Cy5"):
        stacks_in(first)


def test_one_position_copied_without_the_others(tmp_path):
    first, second = image_stacks(tmp_path)
    first.unlink()
    np.testing.assert_array_equal(read_stack(second, time=2, channel=0).frames, RECORDING[1, 2, 0])


def test_a_stopped_acquisition_loses_only_its_last_stack(tmp_path):
    folder = single_frames(tmp_path) / "Pos0"
    max(folder.glob("*.tif")).unlink()
    np.testing.assert_array_equal(read_stack(folder, channel=1, time=1).frames, RECORDING[0, 1, 1])
    with pytest.raises(InputError, match="only 4 of this stack's 5 planes"):
        read_stack(folder, channel=1, time=2)


@pytest.mark.parametrize("name", ["bead_t{t:03}_z{z:03}_c{c:03}.tif", "Series1_t{t}_z{z}_ch0{c}.ome.tif"])
def test_other_programs_numbered_frames(tmp_path, name):
    for t, c, z in np.ndindex(3, 2, 5):
        tifffile.imwrite(tmp_path / name.format(t=t + 1, c=c, z=z), RECORDING[0, t, c, z])
    np.testing.assert_array_equal(
        [stack.frames for stack in stacks_in(tmp_path, channel=1)], RECORDING[0, :, 1]
    )
    np.testing.assert_array_equal(read_stack(tmp_path, channel=0, time="sum").frames, RECORDING[0, :, 0])


@pytest.mark.parametrize("name", ["t{0}.tif", "pos{0}.tif", "c{0}.tif", "z{0}_t{0}7.tif", "p{0}_s{0}.tif"])
def test_a_lone_number_counts_the_planes_whatever_its_letter(tmp_path, name):
    for z, frame in enumerate(STACK):
        tifffile.imwrite(tmp_path / name.format(z), frame)
    np.testing.assert_array_equal([stack.frames for stack in stacks_in(tmp_path)], [STACK])


def test_imagej_keeps_a_sign_a_pixels_shape_and_micro_managers_records(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": -0.25}
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, imagej=True, resolution=(10, 8), metadata=metadata)
    assert read_stack(path).settings == {"pixel_size": 1e-7, "pixel_aspect": 1.25, "z_step": -250e-9}
    labels = [f"img\n{json.dumps(record(z))}" for z in range(5)]
    tifffile.imwrite(path, STACK, imagej=True, metadata={"axes": "ZYX", "Labels": labels})
    assert read_stack(path).settings["z"] == FALLING_M
    tifffile.imwrite(path, RECORDING[0, :, 0], imagej=True, truncate=True, metadata={"axes": "TZYX"})
    np.testing.assert_array_equal([stack.frames for stack in stacks_in(path)], RECORDING[0, :, 0])


def test_positions_in_names_are_planes_once_the_repeats_are_counted(tmp_path):
    for z, repeat in np.ndindex(5, 2):
        tifffile.imwrite(tmp_path / f"pos{z}_{repeat}.tif", RECORDING[repeat, 0, 0, z])
    job = Job(OPTICS | {"z_step": 1e-7}, repeats=2)
    (source,) = split_into_parts(find_stacks([tmp_path], job.read)[0], job.read_options)
    np.testing.assert_array_equal(job.merged(source).prepare(repeats=2)[1], RECORDING[:, 0, 0])


def test_records_by_frame_key_and_a_summary_alone(tmp_path):
    folder = single_frames(tmp_path, metadata="") / "Pos0"
    entries = {"Summary": {"z-step_um": -0.25}}
    (folder / "metadata.txt").write_text(json.dumps(entries), encoding="utf-8")
    assert read_stack(folder, channel=1, time=2).settings == {"z_step": -250e-9}
    entries |= {f"FrameKey-2-1-{z}": record(z) for z in range(5)}
    (folder / "metadata.txt").write_text(json.dumps(entries), encoding="utf-8")
    assert read_stack(folder, channel=1, time=2).settings["z"] == FALLING_M


def test_fijis_hdf5_has_the_voxels_size(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=STACK).attrs["element_size_um"] = np.float32([0.25, 0.26, 0.13])
    assert read_stack(path).settings == {"pixel_size": 130e-9, "pixel_aspect": 2, "z_step": 250e-9}


def test_times_with_no_z_axis_are_the_planes(tmp_path):
    (stack,) = stacks_in(ome(tmp_path / "a.ome.tif", axes="TYX"))
    assert stack.frames.shape == STACK.shape and "5 times were taken as planes" in stack.notes[0]


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"XPIXSZ": 5.0, "YPIXSZ": 6.0}, {"pixel_size": 5e-6, "pixel_aspect": 1.2}),
        (
            {"XPIXSZ": 5.0, "YPIXSZ": 10.0, "XBINNING": 1, "YBINNING": 2},
            {"pixel_size": 5e-6, "pixel_aspect": 2},
        ),
        ({"PIXSIZE1": 5.0, "PIXSIZE2": 5.0, "XBINNING": 2, "YBINNING": 2}, {"pixel_size": 1e-5}),
        ({"CCDSUM": "2 1"}, {"pixel_aspect": 0.5}),
        ({"CDELT1": -1e-5, "CDELT2": 1.1e-5}, {"pixel_aspect": 1.1}),
        ({"BAYERPAT": "GRBG"}, {"mosaic": True}),
        ({"BAYERPAT": "NONE"}, {}),
        ({"FOCALLEN": 2000, "APTDIA": 200}, {"f_number": 10}),
        (
            {"PIXSCALE": 0.05, "TELDIAM": 1.2},
            {"plate_scale": (0.05 * units.arcsec).to_value("rad"), "diameter": 1.2},
        ),
        ({"CTYPE3": "Z", "CDELT3": -0.2, "CUNIT3": "um"}, {"z_step": -2e-7}),
    ],
)
def test_capture_programs_fits_cards(tmp_path, cards, expected):
    fits.writeto(path := tmp_path / "a.fits", STACK, fits.Header(cards))
    assert read_stack(path).settings == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_given_pixel_size_is_questioned_when_the_frames_are_binned(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", STACK, fits.Header({"XBINNING": 2, "YBINNING": 2}))
    assert "give pixel size 10um" in merge(read_stack(path), {"pixel_size": 5e-6}).notes[0]
    fits.setval(path, "XPIXSZ", value=10.0)
    assert merge(read_stack(path), {"pixel_size": 10e-6}).notes == []


@pytest.mark.parametrize("shift", [1, 4, 16])
def test_the_gain_follows_shifted_bits(tmp_path, shift):
    frames = STACK * shift
    frames[2, 3, 3] = 65535
    fits.writeto(path := tmp_path / "a.fits", frames, fits.Header({"EGAIN": 2.0}))
    merged = merge(read_stack(path))
    assert merged.settings == {"gain": 2 / shift} and len(merged.notes) == (shift > 1)


def test_what_differs_between_single_frames_is_said(tmp_path):
    for z, frame in enumerate(STACK[:2]):
        fits.writeto(tmp_path / f"{z}.fits", frame, fits.Header({"FOCUSPOS": 900 - z, "EGAIN": 1 + z}))
    notes = " ".join(read_stack(tmp_path, channel=1).notes)
    assert "(900, 899) were not used" in notes and "first one's gain 1" in notes and "one channel" in notes


@pytest.mark.parametrize("maximum", [100, 255, 1023, 4095, 65535])
def test_a_pgm_keeps_its_counts(tmp_path, maximum):
    frame = STACK[0] % maximum
    frame[0, 0] = maximum
    start = f" # a camera\n12 10\n{maximum}\n".encode()
    binary = b"P5" + start + frame.astype(">u2" if maximum > 255 else "u1").tobytes()
    for content, count in ((binary * 2, 2), (b"P2" + start + " ".join(map(str, frame.ravel())).encode(), 1)):
        (path := tmp_path / "a.pgm").write_bytes(content)
        stack = read_stack(path)
        np.testing.assert_array_equal(stack.frames, [frame] * count)
        assert stack.settings == {"saturation": maximum}
