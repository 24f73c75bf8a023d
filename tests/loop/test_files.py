from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from scipy.io import savemat

from aosense import InputError
from aosense.control.calibration import Identity
from aosense.io.archive import newest_first
from aosense.io.calibrations import load_calibration, save_calibration
from aosense.io.flats import flat_of, import_flat, load_flat
from aosense.io.logs import StepLog, read_log
from aosense.reports.loop_pictures import store_flat
from aosense_calibration import prepare
from tests.loop.doubles import bench

SAMPLES = Path(__file__).parents[1] / "samples"
IDENTITY = Identity("a mirror", 52, "a camera", 635e-9, 2.17)
VALUES = np.round(0.5 + 0.06 * np.sin(np.arange(52)), 5)


def test_the_first_versions_still_open():
    calibration = load_calibration(SAMPLES / "calibration-v1.fits")
    assert calibration.response_m.shape == (44, 52) and calibration.geometry.flipped
    assert len(calibration.dead) == 2 and calibration.dark.region == (96, 96, 64, 64)
    flat = load_flat(SAMPLES / "flat-v1.fits", calibration.identity)
    assert flat.name == "sample" and flat.strehl > 0.8
    header, *steps = read_log(SAMPLES / "log-v1.jsonl")
    assert header["version"] == 1 and [step["step"] for step in steps] == [0, 1, 2, 3]
    assert flat.command == pytest.approx(steps[-1]["command"], abs=1e-6)


@pytest.mark.parametrize("source", ["stage", "mirror"])
def test_the_first_versions_still_close_the_loop_and_are_saved_anew(rig, tmp_path, source):
    config = replace(bench("sim", source), calibration=SAMPLES / "calibration-v1.fits")
    mirror = replace(config.mirror, layout="mirao-52", flat=SAMPLES / "flat-v1.fits")
    made = rig(replace(config, mirror=mirror), calibrated=False)
    prepare(made.loop)
    assert all(step.applied for step in made.run(6)) and made.loop.state.closed
    assert made.truth.strehl() > 0.97 * made.truth.best_strehl()

    old = made.loop.state.calibration
    assert old.bench is None and old.hysteresis is None and load_flat(mirror.flat).correction is None
    save_calibration(old, tmp_path / "new.fits")
    assert fits.getval(tmp_path / "new.fits", "AOSVERS") == 2
    assert load_calibration(tmp_path / "new.fits").geometry == old.geometry


@pytest.mark.parametrize(("name", "load"), [("calibration", load_calibration), ("flat", load_flat)])
def test_newer_and_damaged_files_are_refused(tmp_path, name, load):
    content, path = (SAMPLES / f"{name}-v1.fits").read_bytes(), tmp_path / "file.fits"
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="truncated"):
        load(path)
    path.write_bytes(content)
    fits.setval(path, "AOSVERS", value=4)
    with pytest.raises(InputError, match="version 4"):
        load(path)


def test_a_calibration_is_never_replaced(tmp_path):
    calibration = load_calibration(SAMPLES / "calibration-v1.fits")
    save_calibration(calibration, tmp_path / "a.fits")
    with pytest.raises(InputError, match="never replaced"):
        save_calibration(replace(calibration, quality=0.1), tmp_path / "a.fits")
    again = load_calibration(tmp_path / "a.fits")
    assert again.quality == calibration.quality and again.raw.keys() == calibration.raw.keys()
    np.testing.assert_array_equal(again.unseen_m, calibration.unseen_m)


def test_files_from_another_set_up_are_refused_by_name(rig, tmp_path):
    made = rig(replace(bench(), folder=tmp_path))
    ours = made.loop.state.calibration
    with pytest.raises(InputError, match=r"wavelength m 5\.32e-07 where this bench has 6\.35e-07"):
        made.loop.use_calibration(replace(ours, identity=replace(ours.identity, wavelength_m=532e-9)))
    with pytest.raises(InputError, match=r"52-actuator mirror.* where this bench has 'simulated 97"):
        load_flat(SAMPLES / "flat-v1.fits", ours.identity)

    (folder := tmp_path / "calibrations").mkdir()
    save_calibration(ours, folder / "calibration-20260101T000000Z.fits")
    (folder / "calibration-20260102T000000Z.fits").write_bytes((SAMPLES / "calibration-v1.fits").read_bytes())
    refused, used = prepare(made.loop)
    assert "another set-up" in refused and used.endswith("20260101T000000Z.fits")


def test_flats_pile_up_under_their_names_and_the_bench_starts_from_one(rig, tmp_path):
    made = rig()
    made.run(3)
    flat = flat_of(made.loop, "../morning: µ", best=True)
    first, second = store_flat(flat, tmp_path), store_flat(flat, tmp_path)
    assert newest_first(tmp_path / "flats", ".fits") == [second, first] and first.parent == tmp_path / "flats"
    assert load_flat(first).name == "../morning: µ"
    config = bench()
    later = rig(replace(config, mirror=replace(config.mirror, flat=first)))
    prepare(later.loop)
    assert later.truth.strehl() == pytest.approx(flat.strehl, abs=1e-6)


def write_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["flat"] = VALUES[None]


def text(lines, encoding="utf-8"):
    return lambda path: path.write_bytes("\r\n".join(lines).encode(encoding))


COMMAS = [f"{value}".replace(".", ",") for value in VALUES]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.txt", text(map(str, VALUES))),
        ("a.dat", text([" ".join(map(str, VALUES))])),
        ("a.CSV", text(["flat", *COMMAS], "utf-16")),
        ("a.csv", text(["Aktor;Höhe", *(f"{n};{value}" for n, value in enumerate(COMMAS, 1))], "cp1252")),
        ("a.npy", lambda path: np.save(path, VALUES[:, None])),
        ("a.mat", lambda path: savemat(path, {"Z2C": np.ones((5, 52)), "flat": VALUES})),
        ("b.mat", write_v73),
        ("a.fits", lambda path: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(VALUES)]).writeto(path)),
    ],
)
def test_vendor_flats_import(tmp_path, name, write):
    write(tmp_path / name)
    np.testing.assert_array_equal(import_flat(tmp_path / name, "command", IDENTITY).command, VALUES)


@pytest.mark.parametrize(
    ("unit", "value", "command"), [("fraction", 0.75, 0.5), ("voltage", 0.5, -0.5), ("200V", 100, -0.5)]
)
def test_units(tmp_path, unit, value, command):
    np.savetxt(tmp_path / "a.txt", np.full(52, value))
    np.testing.assert_allclose(import_flat(tmp_path / "a.txt", unit, IDENTITY).command, command)


@pytest.mark.parametrize(
    ("values", "unit", "message"),
    [
        (VALUES[:51], "command", "51 values, but a mirror has 52"),
        (200 * VALUES, "voltage", "value 1 of .* is 100, outside 0 to 1"),
        (-VALUES, "fraction", "outside 0 to 1"),
        (np.append(VALUES[:51], np.nan), "command", "value 52 of .* is nan"),
        (VALUES, "200V", "not volts"),
        (VALUES, "volts", "did you mean 'voltage'"),
        (VALUES.reshape(4, 13), "command", "not a list of numbers"),
    ],
)
def test_bad_vendor_flats_are_refused(tmp_path, values, unit, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=message):
        import_flat(tmp_path / "a.npy", unit, IDENTITY)


def test_two_candidates_need_a_name(tmp_path):
    savemat(tmp_path / "a.mat", {"flat": VALUES, "offsets": -VALUES})
    with pytest.raises(InputError, match="flat, offsets with --dataset"):
        import_flat(tmp_path / "a.mat", "command", IDENTITY)
    assert import_flat(tmp_path / "a.mat", "command", IDENTITY, dataset="offsets").command.max() < 0


def test_a_log_can_be_read_while_open_and_when_cut_anywhere(rig, tmp_path):
    made, path = rig(), tmp_path / "loop.jsonl"
    with StepLog(path) as log:
        made.loop.listen(log)
        made.solver.script = ["ok"] + ["poor_fit"] * 5
        made.run(9)
        assert [record["kind"] for record in read_log(path)] == ["aosense log", *["step"] * 6, "event"]
    with pytest.raises(InputError, match="never replaced"):
        StepLog(path)
    content = path.read_bytes()
    for size in range(len(content) // 3, len(content) - 1, 997):
        path.write_bytes(content[:size])
        assert len(list(read_log(path))) >= content[:size].count(b"\n")
    path.write_bytes(content.replace(b'"version":1', b'"version":2'))
    with pytest.raises(InputError, match="version 2"):
        list(read_log(path))


SORTED_AS_TEXT = sorted(range(1, 53), key=str)


@pytest.mark.parametrize(
    ("header", "row", "dataset"),
    [
        ("actuator,command", "{n},{value}", "command"),
        ("actuator,command", "{n},{value}", None),
        ("command;Aktor", "{value};{n}", None),
        ("x,Channel no.,flat", "0.5,{n}00,{value}", "flat"),
        ("", "{n} {value}", "1"),
    ],
)
@pytest.mark.parametrize("numbers", [SORTED_AS_TEXT, range(1, 53)], ids=["as text", "in order"])
def test_rows_go_by_their_actuators_numbers(tmp_path, header, row, dataset, numbers):
    text([header, *(row.format(n=n, value=VALUES[n - 1]) for n in numbers)])(tmp_path / "a.csv")
    flat = import_flat(tmp_path / "a.csv", "command", IDENTITY, dataset=dataset)
    np.testing.assert_array_equal(flat.command, VALUES)


def test_an_actuator_that_is_listed_twice_is_refused(tmp_path):
    text(["actuator,command", *(f"{max(n, 2)},0.1" for n in range(1, 53))])(tmp_path / "a.csv")
    with pytest.raises(InputError, match="actuator 2 more than once"):
        import_flat(tmp_path / "a.csv", "command", IDENTITY, dataset="command")
