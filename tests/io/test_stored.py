import inspect
import json
import re
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

import aosense
from aosense import Detector, InputError, Optics
from aosense.estimation.setup import Setup
from aosense.io.merge import merge
from aosense.io.results import read_result, write_result
from aosense.io.stacks import read_stack, write_stack
from aosense.io.stored import read_stored
from tests.io.forms import FRAMES
from tests.io.made_up import RESULT, SETUP

SAMPLES = Path(__file__).parents[1] / "samples"


def test_a_stack_describes_its_whole_bench(tmp_path):
    rng = np.random.default_rng(0)
    optics = Optics(
        520e-9, na=1.2, index=1.33, pixel_size=1e-7, obscuration=0.2, spiders=3, spider_width=0.05,
        spider_angle=-0.3, pupil=rng.random((8, 8)), bandwidth=2e-8, source_size=1e-7,
    )  # fmt: skip
    images = {name: rng.random((20, 24)) for name in ("dark", "flat", "bad_pixels")}
    detector = Detector(0.5, 0.0, bias=-3, saturation=4095, **images)
    setup = Setup(optics, z=[-1e-6, 0, 1e-3], diversity=rng.random((3, 8, 8)) * 1e-7, detector=detector)
    frames = np.stack([FRAMES] * 3)
    write_stack(tmp_path / "a.fits", frames, setup, cards={"OBSERVER": "Zoë"})
    merged = merge(read_stack(tmp_path / "a.fits"))
    arguments, read = merged.prepare()
    assert Setup(**arguments).to_dict() == setup.to_dict() and merged.notes == []
    np.testing.assert_equal(Setup(**arguments).arrays(), setup.arrays())
    np.testing.assert_array_equal(read, frames)
    np.testing.assert_array_equal(frames[0], FRAMES)


def test_every_public_name_loads():
    assert all(callable(getattr(aosense.io, name)) for name in aosense.io.__all__)


def test_frames_must_match_the_planes(tmp_path):
    with pytest.raises(InputError, match="3 planes"):
        write_stack(tmp_path / "a.fits", FRAMES[:2], SETUP)


def test_a_result_comes_back_and_other_programs_can_read_it(tmp_path):
    path = tmp_path / "a.fits"
    write_result(path, RESULT, SETUP, source="星 " * 40 + ".tif")
    read = read_result(path)
    assert read.to_dict() == RESULT.to_dict()
    np.testing.assert_equal(read.arrays(), RESULT.arrays())
    with fits.open(path, checksum=True) as units:
        units.verify("exception")
        header = units[0].header
        assert (header["BUNIT"], header["CREATOR"]) == ("m", f"aosense {aosense.__version__}")
        assert (header["FNUMBER"], header["DEFOC1"], header["STATUS"]) == (20, -150e-9, "ok")
        np.testing.assert_array_equal(units[0].data, RESULT.opd_m)
        assert json.loads(units["JSON"].data.tobytes())["setup"] == SETUP.to_dict()
    coma = QTable.read(path, "ZERNIKE")[6]
    assert (coma["NOLL"], coma["ANSI"], coma["FRINGE"], coma["VALUE"]) == (8, 8, 7, 80 * u.nm)
    with pytest.raises(InputError, match="exists"):
        write_result(path, RESULT)


def test_a_scenes_tiles_are_also_a_table(tmp_path):
    place = {"row": 0, "region_px": [0, 0, 4, 8]}
    tiles = [
        place | {"column": 0, "status": "ok", "zernike_nm": {5: 7.0}},
        place | {"column": 1, "status": "no_detail"},
    ]
    write_result(tmp_path / "a.fits", replace(RESULT, tiles=tiles, restored=RESULT.model[0]))
    assert read_result(tmp_path / "a.fits").tiles == tiles
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits", "TILES")["Z5"], [7, np.nan])


def test_a_result_without_arrays(tmp_path):
    bare = replace(RESULT, **dict.fromkeys(RESULT.arrays(), np.empty(0)))
    write_result(tmp_path / "a.fits", bare)
    assert read_result(tmp_path / "a.fits").to_dict() == RESULT.to_dict()


def test_the_first_release_of_each_format_still_opens():
    result = read_result(SAMPLES / "result-v1.fits")
    assert (result.status, result.zernike_nm[8], result.zernike_sigma_nm[8]) == ("ok", 80.0, 0.5)
    assert result.opd_m.shape == (8, 8) and result.opd_m[0, 7] == pytest.approx(7e-9)
    merged = merge(read_stack(SAMPLES / "stack-v1.fits"))
    assert merged.settings == {
        "wavelength": 635e-9, "f_number": 20, "pixel_size": 5.86e-6, "obscuration": 0.15,
        "gain": 2, "read_noise": 3, "defocus": [-150e-9, 0, 150e-9],
    }  # fmt: skip
    np.testing.assert_array_equal(merged.stack.frames, np.arange(192).reshape(3, 8, 8) * 300)


@pytest.mark.parametrize(("name", "read"), [("result", read_result), ("stack", read_stack)])
def test_a_newer_version_is_refused_by_name(tmp_path, name, read):
    path = tmp_path / "a.fits"
    path.write_bytes((SAMPLES / f"{name}-v1.fits").read_bytes())
    fits.setval(path, "AOSVERS", value=2)
    with pytest.raises(InputError, match=f"version 2 of the {name} format"):
        read(path)


def test_one_kind_is_not_taken_for_another():
    with pytest.raises(InputError, match="aosense result, not a stack"):
        read_stack(SAMPLES / "result-v1.fits")
    with pytest.raises(InputError, match="not an aosense result but a stack"):
        read_result(SAMPLES / "stack-v1.fits")


def test_damage_to_a_stored_file_is_noticed(tmp_path):
    path = tmp_path / "a.fits"
    write_stack(path, FRAMES, replace(SETUP, detector=Detector(dark=FRAMES[0])))
    content = path.read_bytes()
    path.write_bytes(content[:3000] + bytes([content[3000] ^ 1]) + content[3001:])
    with pytest.raises(InputError, match="checksum"):
        read_stored(path, "stack", 1)
    path.write_bytes(content[: content.index(b"XTENSION")])
    for read in (read_stack, lambda path: read_stored(path, "stack", 1)):
        with pytest.raises(InputError, match="truncated"):
            read(path)


def test_arguments_have_the_names_that_the_reference_gives():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    calls = re.findall(r"`((?:read|write)_\w+)\(([\w, ]+)\)`", page)
    assert len(calls) >= 5
    for name, listed in calls:
        arguments = listed.split(", ")
        assert list(inspect.signature(getattr(aosense.io, name)).parameters)[: len(arguments)] == arguments
