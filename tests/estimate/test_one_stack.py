import math
import socket
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from aosense import Detector, Estimator, Optics, Result
from aosense.cli import options
from aosense.cli.main import build_parser, main
from aosense.estimation.setup import FIT_TERMS, METHODS, Setup
from aosense.io.results import read_result
from aosense.io.settings import setup_arguments
from tests.io.forms import save
from tests.reference import error_nm

OPTICS = "--wavelength 635nm --f-number 20 --pixel 5.86um"
FLAGS = f"{OPTICS} --defocus=-150nm,0nm,150nm"
BEAD = "--wavelength 520nm --na 0.85 --index 1.0 --pixel 130nm --z-step 300nm --json"


def assert_recovers(ran, truth_nm):
    assert ran.status == 0, ran.err
    result = Result.from_dict(ran.json)
    assert result.status == "ok" and error_nm(result, truth_nm) < 1.5


def assert_refused(ran, cause, status=2):
    assert (ran.status, ran.out, ran.err.count("\n")) == (status, "", 1)
    assert cause in ran.err


@pytest.mark.parametrize("through_service", [False, True])
def test_the_measured_bead_agrees_with_pyotf(estimate, measured_data, request, through_service):
    where = f"--service {request.getfixturevalue('service').address}" if through_service else "--plot a.png"
    document = estimate(measured_data / "bead-na085" / "stack.tif", BEAD, where).json
    assert document["status"] == "ok"
    assert document["zernike_nm"]["6"] == pytest.approx(12.9, abs=4)
    assert document["zernike_nm"]["8"] == pytest.approx(21.7, abs=4)
    assert document["zernike_nm"]["11"] < 0
    if not through_service:
        with Image.open("a.png") as picture:
            assert picture.width > 2000


def test_simulate_then_estimate_needs_no_flags(estimate, capsys):
    assert main(["simulate", "--out", "a.fits"]) == 0
    capsys.readouterr()
    ran = estimate("a.fits")
    assert ran.status == 0 and ran.out.split()[:2] == ["Status", "ok"] and "astigmatism" in ran.out


@pytest.mark.parametrize("name", ["bzero.fits", "lzw.tif", "v73.mat", "rgba png frames"])
def test_other_forms_give_the_same_wavefront(estimate, tmp_path, case, name):
    expected = Estimator(Optics(635e-9, 20, 5.86e-6), [-150e-9, 0, 150e-9]).estimate(case[0])
    ran = estimate(save(name, tmp_path, case[0]), FLAGS, "--json")
    assert_recovers(ran, case[1])
    assert ran.json["zernike_nm"] == pytest.approx(expected.to_dict()["zernike_nm"], abs=1e-3)


def test_files_as_planes_with_a_dark_beside_them(estimate, tmp_path, case):
    folder = save("fits frames", tmp_path, case[0])
    assert_recovers(
        estimate(*sorted(folder.glob("z*")), OPTICS, "--defocus -150nm,0nm,150nm --json"), case[1]
    )
    fits.writeto(folder / "dark.fits", np.full((64, 64), 100.0))
    assert_recovers(estimate(folder, FLAGS, "--json --dark", folder / "dark.fits"), case[1])
    # A wildcard lists the dark too, and --z-step would count it as a plane.
    listed = estimate(folder / "[dz]*", OPTICS, "--z-step 1.66mm --json --dark", folder / "dark.fits")
    assert listed.json["setup"]["z_m"] == pytest.approx([-1.66e-3, 0, 1.66e-3])


def test_overwrite_replaces_a_result_among_the_frames_but_never_a_frame(estimate, case):
    Path("run").mkdir()
    for place, frame in enumerate(case[0]):
        fits.writeto(f"run/z{place}.fits", frame)
    for _ in range(2):
        assert_recovers(estimate("run", FLAGS, "--json --out run/result.fits --overwrite"), case[1])
    Path("run/result.fits").unlink()
    ran = estimate("run", OPTICS, "--z-step 1.66mm --out run/z2.fits --overwrite")
    assert ran.status == 2 and "one of the inputs" in ran.err
    np.testing.assert_array_equal(fits.getdata("run/z2.fits"), case[0][2])


def test_repeated_frames(estimate, case):
    rng = np.random.default_rng(0)
    first = rng.binomial(case[0], 0.5)
    halves = np.stack([first, case[0] - first], axis=1)
    np.save("rows.npy", halves.reshape(6, 64, 64))
    assert_refused(estimate("rows.npy", FLAGS), "--repeats 2")
    assert_recovers(estimate("rows.npy", FLAGS, "--repeats 2 --json"), case[1])
    for plane, repeats in enumerate(halves):
        np.save(f"z{plane}.npy", repeats)
    assert_recovers(estimate("z?.npy", FLAGS, "--one-stack --json"), case[1])


def test_the_service_gives_the_same_result(estimate, save_stack, service):
    path = save_stack("a.fits")
    here, there = (estimate(path, "--json", where).json for where in ("", f"--service {service.address}"))
    assert there["zernike_nm"] == pytest.approx(here["zernike_nm"], abs=1e-3)
    assert service.status()["workers"]


def test_an_absent_service_is_status_1(estimate, save_stack):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        ran = estimate(
            save_stack("a.fits"), f"--timeout 0.1s --service tcp://127.0.0.1:{ours.getsockname()[1]}"
        )
    assert_refused(ran, "no service answers", status=1)


def test_a_saved_result_is_the_one_printed_and_can_be_tracked_from(estimate, save_stack, case):
    path = save_stack("a.fits")
    document = estimate(path, "--json --out r.fits --csv r.csv --order fringe --unit waves").json
    assert document.items() >= read_result("r.fits").to_dict().items()
    assert document["zernike_fringe_waves"]["9"] == pytest.approx(document["zernike_nm"]["11"] / 635)
    assert "fringe9_waves" in Path("r.csv").read_text(encoding="utf-8")
    assert_recovers(estimate(path, "--json --start r.fits"), case[1])


def test_a_bench_file_from_windows_overrules_the_header(estimate, save_stack):
    text = (
        '[optics]\nwavelength = "636nm"\nf_number = 20\npixel_size = "5.86 µm"\n[estimator]\nmax_noll = 11\n'
    )
    Path("bench.toml").write_text(text, encoding="cp1252", newline="\r\n")
    ran = estimate(save_stack("a.fits"), "--bench bench.toml --max-noll 37 --json")
    assert ran.json["wavelength_m"] == 636e-9 and "37" in ran.json["zernike_nm"]
    assert "636nm from the bench file, not wavelength 635nm from the header" in ran.err
    assert ran.json["sources"].items() >= {"max_noll": "flags", "defocus": "header"}.items()
    Path("bench.toml").write_text(text.replace("f_number", "fnumber"), encoding="utf-8")
    assert_refused(estimate("a.fits --bench bench.toml"), "did you mean 'f_number'")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"none.fits {FLAGS}", "none.fits: no such file"),
        ("a.npy --f-number 20 --pixel 5.86um --z-step 1mm", "--wavelength"),
        (f"a.npy {OPTICS} --defocus 0nm,150nm", "3 planes, but 2 positions"),
        (f"unlit.npy {FLAGS}", "light"),
        (f"a.npy {FLAGS} --pixel 5.86", "needs a unit"),
        (f"a.npy {FLAGS} --na 0.1", "--f-number"),
        (f"a.npy {FLAGS} --method cpor", "did you mean 'copr'"),
        (f"a.npy {FLAGS} --dark none.tif", "--dark: cannot read none.tif"),
        (f"a.npy {FLAGS} --flat two.npz", "2 images: save it as a plain array"),
        (f"a.npy {FLAGS} --resume", "--csv"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(estimate, case, arguments, cause):
    np.save("a.npy", case[0])
    np.savez("two.npz", *case[0][:2])
    np.save("unlit.npy", np.random.default_rng(0).normal(100, 3, case[0].shape))
    assert_refused(estimate(arguments, "--json"), cause)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--out old.fits", "--overwrite"),
        ("--out new.fits --plot old.png", "--overwrite"),
        ("--csv old.csv", "--overwrite"),
        ("--out a.fits --overwrite", "one of the inputs"),
        ("--out none/new.fits", "no folder"),
        ("--plot new.doc", ".png"),
        ("--out new.json", ".fits"),
        ("--out new.fits --csv new.fits", "different names"),
    ],
)
def test_outputs_are_refused_before_the_solve(estimate, save_stack, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.setattr(Estimator, "estimate", lambda *_: pytest.fail("solved first"))
    save_stack("a.fits")
    for name in ("old.fits", "old.png", "old.csv"):
        Path(name).write_bytes(b"kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert_refused(estimate("a.fits", arguments), cause)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_every_setting_has_a_flag():
    flags = vars(build_parser("estimate").parse_args(["estimate", "a.fits"]))
    names = {item.name for kind in (Optics, Detector, Setup) for item in fields(kind)}
    assert names - {"optics", "detector"} <= flags.keys()


def test_the_help_lists_every_method_and_term(capsys):
    with pytest.raises(SystemExit):
        main(["estimate", "--help"])
    text = capsys.readouterr().out
    assert [name for name in (*METHODS, *FIT_TERMS) if name not in text] == []


def test_flags_arrive_in_si_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", np.eye(8))
    np.save("maps.npy", np.full((2, 8, 8), 50))
    words = (
        "estimate a --wavelength 0.5µm --na 1.2 --index 1.33 --pixel 100nm --z -1um,.5um --spiders 3 "
        "--spider-angle -90deg --bandwidth 20nm --source-size 0.1um --pupil image.npy --bias -2 "
        "--flat image.npy --bad-pixels image.npy --diversity maps.npy --diversity-unit nm "
        "--fit source-size,sampling --fit pixels --option steps=5 --option form=published --option fast=True"
    )
    setup = Setup(**setup_arguments(options.given(build_parser("estimate").parse_args(words.split()))))
    document = setup.to_dict()
    assert (
        document["optics"].items()
        >= {"wavelength_m": 5e-7, "bandwidth_m": 2e-8, "source_size_m": 1e-7}.items()
    )
    assert (setup.optics.spider_angle, setup.detector.bias, document["z_m"]) == (
        -math.pi / 2,
        -2,
        [-1e-6, 5e-7],
    )
    assert document["fit"] == ["sampling", "source_size", "pixels"]
    assert document["options"] == {"steps": 5, "form": "published", "fast": True}
    assert setup.arrays().keys() == {"diversity_m", "pupil", "flat", "bad_pixels"}
    np.testing.assert_allclose(setup.diversity, 50e-9)


def test_a_time_limit_ends_the_estimate_here_and_in_a_service(estimate, save_stack, service):
    for where in ((), ("--service", service.address)):
        ran = estimate(save_stack("a.fits"), "--time-limit 1ms --json", *where)
        assert (ran.status, ran.json["status"]) == (0, "out_of_time")
