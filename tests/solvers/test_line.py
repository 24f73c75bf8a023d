import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from aosense import InputError
from aosense.cli.main import main
from aosense.io.line_files import write_field
from aosense.io.text import read_table, read_text
from aosense.line import recover_line

PLACES = np.linspace(-1, 1, 24)
FIELD = np.exp(-2 * PLACES**2 + 3j * PLACES**2 + 1j * PLACES)


def trace_of(*parts, samples=256):
    return np.abs(np.fft.fft(np.hstack(parts), samples)) ** 2


TRACE = trace_of(30, FIELD)


def test_the_length_may_be_left_out():
    result = recover_line(TRACE)
    assert (result.status, result.warnings) == ("ok", ())
    assert result.field == pytest.approx(np.pad(FIELD, (0, 103)), abs=1e-8)
    assert result.reference_amplitude == pytest.approx(30)


def test_the_shortest_trace_is_enough():
    result = recover_line(trace_of(30, FIELD, samples=49), 24)
    assert (result.status, result.field_sigma) == ("ok", None)
    assert result.field == pytest.approx(FIELD)


def test_a_reference_after_the_field_and_a_gap():
    result = recover_line(trace_of(FIELD, np.zeros(5), 30), 24, gap=5, reference_side="after")
    assert result.field == pytest.approx(FIELD)
    assert list(result.offsets) == list(range(-29, -5))


def test_an_envelope_a_background_and_an_off_centre_axis_are_taken_out():
    frequencies = (np.arange(256) - 120.3) / 256
    fringes = (
        np.abs(np.exp(-2j * np.pi * np.outer(frequencies, np.arange(25))) @ np.r_[1, FIELD.real / 30]) ** 2
    )
    envelope = 4000 * np.sinc(frequencies) ** 2
    result = recover_line(
        envelope * fringes + 100,
        24,
        reference_intensity=envelope + 100,
        background=100,
        centre=120.3,
        real=True,
    )
    assert result.status == "ok"
    assert result.field == pytest.approx(FIELD.real / 30, abs=1e-9)
    assert result.model == pytest.approx(fringes)


@pytest.mark.parametrize("wavelengths", [None, np.linspace(790e-9, 810e-9, 256)])
def test_the_error_bar_is_the_error(wavelengths):
    rng = np.random.default_rng(0)
    results = [recover_line(rng.poisson(100 * TRACE), 40, wavelengths=wavelengths) for _ in range(40)]
    noiseless = recover_line(100 * TRACE, 40, wavelengths=wavelengths).field
    error = np.sqrt(np.mean([np.abs(result.field - noiseless) ** 2 for result in results]))
    assert {result.status for result in results} == {"ok"}
    assert np.mean([result.field_sigma for result in results]) == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("reference", np.geomspace(0.1, 40, 12))
def test_a_wrong_field_is_never_ok(reference):
    result = recover_line(trace_of(reference, FIELD), 24)
    assert result.status == (
        "ok" if reference > 1.2 * np.abs(np.fft.fft(FIELD, 999)).max() else "weak_reference"
    )
    assert result.status != "ok" or result.field == pytest.approx(FIELD, abs=1e-6)


def test_the_references_own_trace_shows_a_field_that_passes_for_it():
    trace = trace_of(1, [0, 0, 5])
    assert recover_line(trace, 3).status == "ok"
    assert recover_line(trace, 3, reference_intensity=1).status == "weak_reference"


@pytest.mark.parametrize(
    "trace, options, status",
    [
        (TRACE, {"length": 12}, "poor_fit"),
        (TRACE, {"length": 14, "gap": 10}, "poor_fit"),
        (TRACE, {"length": 24, "real": True}, "poor_fit"),
        (TRACE, {"reference_intensity": 1800}, "poor_fit"),
        (np.minimum(TRACE, 1200), {"saturation": 1200}, "saturated"),
        (np.random.default_rng(0).poisson(1000, 256), {}, "low_light"),
        (np.ones(256), {}, "low_light"),
    ],
)
def test_faults_are_named(trace, options, status):
    result = recover_line(trace, **options)
    assert result.status == status
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["warnings"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"intensity": [1.0, 2.0]}, "from 4 to"),
        ({"intensity": TRACE * np.nan}, "NaN"),
        ({"length": 128}, "257 samples"),
        ({"gap": 127}, "257 samples"),
        ({"background": 1e4}, "no light"),
        ({"background": np.ones(3)}, "has 3 samples"),
        ({"reference_intensity": np.arange(256)}, "no light in 1 "),
        ({"reference_side": "left"}, "reference side"),
        ({"centre": "left"}, "centre"),
        ({"wavelengths": np.linspace(700, 900, 256)}, "in metres"),
        ({"wavelengths": 8e-7}, "rise or fall"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        recover_line(**{"intensity": TRACE, **options})


AXIS = 1 / np.linspace(1, 2, 256)
WRITERS = {
    "column.csv": lambda path: np.savetxt(path, TRACE),
    "row.csv": lambda path: np.savetxt(path, TRACE[None], delimiter=","),
    "axis.csv": lambda path: np.savetxt(
        path, np.c_[AXIS, TRACE], delimiter=";", header="nm;counts", comments=""
    ),
    "swapped.csv": lambda path: np.savetxt(path, np.c_[TRACE, AXIS], delimiter=","),
    "plain.npy": lambda path: np.save(path, TRACE),
    "rows.npy": lambda path: np.save(path, [AXIS, TRACE]),
    "image.fits": lambda path: fits.writeto(path, TRACE[None]),
    "table.fits": lambda path: Table({"wave": AXIS, "flux": TRACE}).write(path),
}


def run_json(capsys, *arguments):
    assert main(["line", *map(str, arguments), "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    return document, np.array(document["amplitude"]) * np.exp(1j * np.array(document["phase_rad"]))


@pytest.mark.parametrize("name", WRITERS)
def test_the_command_reads_each_format(name, tmp_path, capsys):
    WRITERS[name](tmp_path / name)
    assert run_json(capsys, tmp_path / name, "--length", 24)[1] == pytest.approx(FIELD)


def test_a_spectrometer_puts_an_echo_at_its_delay(tmp_path, capsys):
    nm = np.linspace(760, 840, 1024)
    hz = 299792458e9 / nm
    pulse = 1000 * np.exp(-(((nm - 800) / 40) ** 2))
    spectrum = pulse * np.abs(1 + 0.1 * np.exp(-2j * np.pi * hz * 1.2e-12)) ** 2
    np.savetxt(tmp_path / "both.csv", np.c_[nm, spectrum], delimiter=",")
    np.savetxt(tmp_path / "pulse.csv", np.c_[nm, pulse], delimiter=",")
    document, field = run_json(
        capsys, tmp_path / "both.csv", "--reference", tmp_path / "pulse.csv", "--axis-unit", "nm"
    )
    delay_s = (document["first_offset"] + np.abs(field).argmax()) * document["step_s"]
    assert document["status"] == "ok"
    assert delay_s == pytest.approx(1.2e-12, rel=0.01, abs=0)
    assert np.linalg.norm(field) == pytest.approx(0.1, rel=0.02)


def test_a_camera_puts_a_second_slit_at_its_place_and_phase(tmp_path, capsys):
    camera_m = (np.arange(500) - 250) * 10e-6
    # Path lengths to a far screen from a slit on the axis and from one 200 um along it.
    far_field = 10 + 2 * np.exp(0.7j) * np.exp(-2j * np.pi * 200e-6 * camera_m / (500e-9 * 0.1))
    np.save(tmp_path / "trace.npy", np.abs(far_field) ** 2)
    geometry = ["--wavelength", "500nm", "--focal-length", "100mm", "--pixel", "10um"]
    run_json(
        capsys, tmp_path / "trace.npy", *geometry, "--out", tmp_path / "f.csv", "--plot", tmp_path / "f.png"
    )
    values, names = read_table(tmp_path / "f.csv")
    assert names == ("offset", "position_m", "amplitude", "phase_rad", "real", "imag")
    assert values[values[:, 2].argmax(), 1:4] == pytest.approx([200e-6, 2, 0.7])
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["missing.csv"], "cannot read missing.csv"),
        (["frame.npy"], "not one trace"),
        (["axis.npy"], "only an axis"),
        (["trace.csv", "--out", "trace.csv", "--overwrite"], "one of the inputs"),
        (["frame.npy", "--column", "0", "--out", "trace.csv"], "exists"),
        (["trace.csv", "--plot", "field.doc"], ".png"),
        (["trace.csv", "--pixel", "5um"], "need all of"),
        (["trace.csv", "--axis-unit", "nm"], "column of wavelengths"),
    ],
)
def test_the_command_refuses_in_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("trace.csv", TRACE)
    np.save("axis.npy", AXIS)
    np.save("frame.npy", np.ones((16, 16)))
    assert main(["line", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert np.loadtxt("trace.csv") == pytest.approx(TRACE)


def test_the_field_table_keeps_its_first_format(tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "line-field-v1.csv"
    write_field(tmp_path / "field.csv", recover_line(trace_of(9, 1 + 1j, 2 - 1j, samples=8), 2), 1e-5)
    assert read_text(tmp_path / "field.csv").splitlines()[:3] == read_text(sample).splitlines()[:3]
    assert read_table(tmp_path / "field.csv").values == pytest.approx(read_table(sample).values)


def test_a_cube_is_not_told_to_choose_a_column(tmp_path, capsys):
    np.save(tmp_path / "cube.npy", np.ones((3, 8, 8)))
    assert main(["line", str(tmp_path / "cube.npy")]) == 2
    assert "save one row" in capsys.readouterr().err
