"""The microscopes' own formats and SER: real files, and those that each format's library writes."""

import shutil
import sys

import mrcfile
import numpy as np
import pytest

from aosense import InputError
from aosense.io.parts import list_parts
from aosense.io.stacks import read_stack
from tests.io.microscopes import FALLING_M, FALLING_UM, RECORDING, STACK, ser

REAL = {
    # name: library, times, shape, pixel and step in nm, channel 1's wavelength in nm, NA, index
    "cluster.nd2": ("nd2", 3, (10, 31, 38), 167.81, 500, 700, 0.95, 1.0),
    "times-channels-z.czi": ("pylibCZIrw", 3, (5, 170, 240), 90.58, 320, 517, 1.2, 1.33),
    "toxo.dv": ("mrc", 1, (17, 128, 128), 132.62, 300, 632, 1.35, 1.518),
    "two-channel-xz.lif": ("liffile", 1, (128, 23, 128), 140.28, 140.28, 659.2, 1.3, 1.46),
}


@pytest.mark.parametrize("name", REAL)
def test_a_real_file_gives_its_axes_and_scales_and_is_refused_when_cut(measured_data, tmp_path, name):
    library, times, shape, *expected = REAL[name]
    pytest.importorskip(library)
    path = shutil.copyfile(measured_data / "formats" / name, tmp_path / "no extension")
    assert len(list_parts([path], {})) == times
    stack = read_stack(path, channel=1, time=times - 1)
    found = stack.settings
    step_m = found.get("z_step") or found["z"][1] - found["z"][0]
    lengths_nm = [1e9 * each for each in (found["pixel_size"], step_m, found["wavelength"])]
    assert stack.frames.shape == shape and [*lengths_nm, found["na"], found["index"]] == pytest.approx(
        expected, abs=0.01
    )
    assert not np.array_equal(stack.frames, read_stack(path, channel=0, time=times - 1).frames)
    content = path.read_bytes()
    for length in (200, len(content) // 2):
        (cut := tmp_path / f"{length}{name}").write_bytes(content[:length])
        with pytest.raises(InputError, match=r"truncated|damaged"):
            read_stack(cut, channel=1, time=times - 1)


def test_an_nd2_stack_is_the_librarys_own_array(measured_data):
    whole = pytest.importorskip("nd2").imread(path := measured_data / "formats" / "cluster.nd2")
    stack = read_stack(path, channel=1, time=2)
    np.testing.assert_array_equal(stack.frames, whole[2, :, 1])
    assert "confocal" in stack.notes[0]


@pytest.mark.parametrize(("start", "library"), [(b"\xda\xce\xbe\x0a", "nd2"), (b"ZISRAWFILE", "pylibCZIrw")])
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, start, library):
    monkeypatch.setitem(sys.modules, library, None)
    (path := tmp_path / "a").write_bytes(start + bytes(200))
    with pytest.raises(InputError, match=r"aosense\[formats\]"):
        read_stack(path)


def test_czi_scenes_are_positions(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for scene, t, c, z in np.ndindex(RECORDING.shape[:4]):
            file.write(RECORDING[scene, t, c, z], (100 * scene, 0), {"T": t, "C": c, "Z": z}, scene=scene)
        file.write_metadata(scale_x=1e-7, scale_y=1.2e-7, scale_z=3e-7, channel_names={0: "a", 1: "b"})
    assert len(list_parts([path], {})) == 6
    stack = read_stack(path, position=1, time=2, channel="b")
    np.testing.assert_array_equal(stack.frames, RECORDING[1, 2, 1])
    assert stack.settings == {"pixel_size": 1e-7, "pixel_aspect": 1.2, "z_step": 3e-7}


def test_mrc_is_in_angstroms(tmp_path):
    mrcfile.write(path := tmp_path / "a.mrc", RECORDING[0, :, 0], voxel_size=(1300, 1300, 2500))
    stack = read_stack(path, time=1)
    np.testing.assert_array_equal(stack.frames, RECORDING[0, 1, 0])
    assert stack.settings == {"pixel_size": 130e-9, "z_step": 250e-9}
    mrcfile.write(other := tmp_path / "b.mrc", STACK, voxel_size=0.13)
    assert read_stack(other).settings == {} and "0.13 angstrom" in read_stack(other).notes[0]
    (cut := tmp_path / "c.mrc").write_bytes(other.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        read_stack(cut)


@pytest.mark.parametrize("order", "<>")
def test_deltavision_has_the_stage_in_its_extended_header(tmp_path, order):
    header, records = np.zeros(1024, "u1"), np.zeros((5, 40), f"{order}f4")
    for offset, kind, values in (
        (0, "i4", [12, 10, 5, 6]), (40, "f4", [0.13, 0.13, 0.25]), (92, "i4", [records.nbytes]),
        (96, "i2", [-16224]), (128, "i2", [8, 32]), (180, "i2", [1]), (196, "i2", [1, 525]),
    ):  # fmt: skip
        raw = np.array(values, order + kind).view("u1")
        header[offset : offset + len(raw)] = raw
    records[:, 12] = FALLING_UM
    (path := tmp_path / "a.dv").write_bytes(
        header.tobytes() + records.tobytes() + STACK.astype(f"{order}u2").tobytes()
    )
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.frames, STACK)
    assert stack.settings == {"pixel_size": 130e-9, "wavelength": 525e-9, "z": FALLING_M}


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr(tmp_path, version):
    zarr = pytest.importorskip("zarr")
    group = zarr.open_group(path := tmp_path / "a.ome.zarr", mode="w", zarr_format=2 + (version == "0.5"))
    array = group.create_array("0", shape=RECORDING[0].shape, dtype="u2", chunks=(1, 1, 1, 10, 12))
    array[:2] = RECORDING[0, :2]
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 0.25, 0.26, 0.13]}]}
    attributes = {
        "multiscales": [{"axes": axes, "datasets": [level]}],
        "omero": {"channels": [{"label": "a"}, {"label": "b"}]},
    }
    group.attrs.update({"ome": attributes | {"version": version}} if version == "0.5" else attributes)
    assert len(list_parts([path], {})) == 3
    stack = read_stack(tmp_path, channel="b", time=1)
    np.testing.assert_array_equal(stack.frames, RECORDING[0, 1, 1])
    assert stack.settings == {"pixel_size": 130e-9, "pixel_aspect": 2, "z_step": 250e-9}
    with pytest.raises(InputError, match="never written"):
        read_stack(path, channel=0, time=2)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize(
    ("bias", "peak", "shift"), [(100, 3000, 1), (20, 3000, 16), (10, 150, 1), (500, 60000, 1)]
)
def test_a_film_is_read_in_the_byte_order_that_it_has(tmp_path, order, flag, bias, peak, shift):
    y, x = np.indices((40, 48))
    light = bias + peak * np.exp(-((x - 20) ** 2 + (y - 18) ** 2) / 12)
    frames = shift * np.random.default_rng(0).poisson(light, (3, 40, 48))
    stack = read_stack(ser(tmp_path / "a.ser", frames, colour=8, flag=flag, order=order))
    np.testing.assert_array_equal(stack.frames, frames)
    assert stack.settings == {"mosaic": True}


def test_films_are_the_repeats_of_their_planes(tmp_path):
    films = (RECORDING[0, :2, 0] >> 4).astype("u1")
    paths = [ser(tmp_path / f"{z}.ser", film[: 5 - z], bits=8) for z, film in enumerate(films)]
    stack = read_stack(paths)
    np.testing.assert_array_equal(stack.frames, films[:, :4].swapaxes(0, 1))
    assert "first 4 frames" in stack.notes[1]
    paths[0].write_bytes(paths[0].read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        read_stack(paths)
