"""Stacks, flats, reports, bench files and the remembered layout."""

import builtins
import threading
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from PySide6.QtCore import QSettings
from PySide6.QtWidgets import QDockWidget

from aosense.control.devices import MirrorLimits
from aosense.errors import InputError
from aosense.io.bench_file import bench_from_document, bench_to_document, load_bench, save_bench
from aosense.io.flats import Flat, load_flat, save_flat
from aosense.io.results import read_result
from aosense.io.stacks import read_stack
from aosense_gui.dialogs.bench_fields import FIELDS, edited, texts_of
from aosense_gui.dialogs.bench_form import BenchForm
from aosense_gui.dialogs.small import FlatUnitDialog, PictureDialog
from aosense_gui.dialogs.stack_form import StackForm
from aosense_gui.engine import tables, tasks
from tests import reference
from tests.io.microscopes import ome


def save(me, command, path, says="Saved"):
    me.session.dismiss()
    me.choose(command)
    me.pick_file(path)
    me.wait(lambda: says in me.banner and path.name in me.banner)


def test_a_saved_stack_solves_again_with_no_hardware_and_no_questions(me, tmp_path, monkeypatch):
    me.do("measure")
    reading, path = me.view.reading, tmp_path / "stäck.fits"
    opened_by, plain_open = set(), builtins.open

    def watched_open(file, *arguments, **options):
        if str(file).startswith(str(tmp_path)):
            opened_by.add(threading.current_thread())
        return plain_open(file, *arguments, **options)

    monkeypatch.setattr(builtins, "open", watched_open)
    save(me, "save_stack", path)
    content = path.read_bytes()
    save(me, "save_stack", path, says="never replaced")
    assert path.read_bytes() == content

    me.drop(path)
    me.wait(lambda: me.view.reading.file)
    assert [sample.file for sample in tables.history_on_show(me.session, me.view)] == [path.name]
    me.choose("close_bench")
    me.settle()
    me.drop(path)
    me.wait(lambda: me.view.result)
    assert opened_by and threading.main_thread() not in opened_by
    np.testing.assert_array_equal(read_stack(path).frames, reading.frames)
    assert me.view.result.strehl == pytest.approx(reading.result.strehl, abs=0.003)
    assert read_result(tmp_path / "stäck.wavefront.fits").strehl == reading.result.strehl
    assert not me.window.findChild(QDockWidget, "Mirror").isVisible()
    me.type(me.panel("Setup").modes, "15")
    me.settle()
    assert max(me.view.result.zernike_nm) == 15


def test_a_dropped_stack_is_asked_only_for_what_it_lacks(open_window, tmp_path):
    rng = np.random.default_rng(1)
    frames = reference.add_noise(rng, reference.clean_stack(reference.draw_aberration(rng)))
    fits.writeto(path := tmp_path / "bare.fits", frames, fits.Header([("WAVELEN", 635e-9, "[m]")]))
    me = open_window()
    me.drop(path)
    form = me.dialog(StackForm)
    assert list(form.fields) == ["scale", "index", "pixel_size", "planes"]
    me.select(form.kinds["planes"], "Defocus (Z4 RMS)")
    for name, text in {"scale": "20", "pixel_size": "5.86", "planes": "-150nm, 150nm"}.items():
        me.type(form.fields[name], text, enter=False)
    me.press(form.buttons["Solve"])
    assert "needs a unit" in form.problem.text()
    me.type(form.fields["pixel_size"], "5.86um")
    me.wait(lambda: "3 planes, but 2 positions" in form.problem.text())
    me.type(form.fields["planes"], "-150nm, 0nm, 150nm")
    me.wait(lambda: me.view.result)
    assert me.view.reading.ok and me.view.result.rms_nm == pytest.approx(101, abs=2)
    assert me.panel("Stack").grid.titles == ["−150 nm", "0 nm", "150 nm"]
    astigmatism_nm = me.view.result.zernike_nm[5]

    me.choose("stack_settings")
    me.type(me.dialog(StackForm).fields["planes"], "150nm, 0nm, -150nm")
    me.wait(lambda: len(me.session.readings.history) == 2)
    assert me.session.readings.latest.result.zernike_nm[5] == pytest.approx(-astigmatism_nm, abs=1)

    (junk := tmp_path / "notes.fits").write_text("not a stack", encoding="utf-8")
    me.drop(junk)
    me.wait(lambda: "notes.fits" in me.banner and me.window.banner.advice.level == "warning")


def test_flat_and_zero_are_separate_and_flats_come_back(me, tmp_path):
    me.do("measure")
    me.do("apply")
    corrected = me.sent[-1]
    save(me, "save_flat", tmp_path / "good.fits")
    me.do("zero")
    me.choose("load_flat")
    me.pick_file(tmp_path / "good.fits")
    me.settle()
    np.testing.assert_allclose(me.sent[-1], corrected)
    me.do("zero")
    assert not me.sent[-1].any()
    me.do("flat")
    np.testing.assert_allclose(me.sent[-1], corrected)

    np.savetxt(tmp_path / "vendor.txt", np.full(52, 0.55))
    me.choose("import_flat")
    me.pick_file(tmp_path / "vendor.txt")
    dialog, count = me.dialog(FlatUnitDialog), len(me.sent)
    me.do(dialog.buttons["Send to the mirror"])
    assert len(me.sent) == count, "the unit is never guessed"
    dialog.unit.display("fraction")
    me.do(dialog.buttons["Send to the mirror"])
    np.testing.assert_allclose(me.sent[-1], 0.1)


def test_a_clipped_flat_is_said_to_be_and_the_mirror_can_be_relaxed(open_window, bench, tmp_path):
    me = open_window(replace(bench, mirror=replace(bench.mirror, limits=MirrorLimits(max_command=0.3))))
    save_flat(Flat(np.full(52, 0.4), "old", me.session.loop.bench.identity, ""), tmp_path / "old.fits")
    me.choose("load_flat")
    me.pick_file(tmp_path / "old.fits")
    me.wait(lambda: "The flat is clipped" in me.banner)
    me.choose("relax")
    me.wait(lambda: np.min(me.sent) < -0.2 and me.sent[-1].min() > 0.29)
    assert np.abs(me.sent).max() <= 0.3


def test_a_vendors_flat_beyond_the_limits_never_reaches_the_mirror(open_window, bench, tmp_path):
    me = open_window(replace(bench, mirror=replace(bench.mirror, limits=MirrorLimits(max_command=0.3))))
    np.savetxt(tmp_path / "vendor.txt", np.full(52, 0.55))
    me.choose("import_flat")
    me.pick_file(tmp_path / "vendor.txt")
    dialog = me.dialog(FlatUnitDialog)
    dialog.unit.display("command")
    me.do(dialog.buttons["Send to the mirror"])
    assert "183% of the mirror's limits" in me.banner and not me.sent


def test_a_kept_flat_is_the_safe_state_and_the_next_start(open_window, bench, tmp_path):
    path = tmp_path / "bench.toml"
    save_bench(bench, path)
    path.write_text("# table 2\n" + path.read_text(encoding="utf-8"), encoding="utf-8")
    me = open_window(load_bench(path))
    me.skip_calibration()
    me.do("loop")
    me.readings(2)
    me.do("stop")
    corrected = me.sent[-1]
    me.choose("keep_flat")
    me.wait(lambda: "now starts on it" in me.banner)
    true_strehl = me.session.loop.bench.devices.truth.strehl()
    assert load_flat(load_bench(path).mirror.flat).strehl == pytest.approx(true_strehl, abs=0.01)
    text = path.read_text(encoding="utf-8")
    assert text.startswith("# table 2") and 'flat = "flats/flat-' in text
    me.do("zero")
    me.session.wait_closed()
    assert corrected.any()
    np.testing.assert_allclose(me.sent[-1], corrected)
    np.testing.assert_allclose(open_window(load_bench(path)).view.held, corrected)


def test_a_stop_while_the_bench_opens_says_what_is_missing(open_window, bench, monkeypatch):
    me = open_window()
    open_devices = me.session.open_devices
    monkeypatch.setattr(
        me.session, "open_devices", lambda config: (me.session.stop(), open_devices(config))[1]
    )
    tasks.open_bench(me.session, bench)
    me.wait(lambda: "the flat or the calibration may be missing" in me.banner)


def test_a_calibration_is_shown_saved_and_loaded(me, tmp_path):
    calibration = me.view.calibration
    me.choose("show_report")
    me.dialog(PictureDialog).grab()
    save(me, "save_calibration", tmp_path / "today.fits")
    me.choose("load_calibration")
    me.pick_file(tmp_path / "today.fits")
    me.wait(lambda: me.view.calibration is not calibration)
    np.testing.assert_array_equal(me.view.calibration.response_m, calibration.response_m)


def test_the_form_creates_a_bench_file_and_edits_it(open_window, tmp_path):
    me, path = open_window(), tmp_path / "lab.toml"
    me.choose("new_bench")
    form = me.dialog(BenchForm)
    typed = {"optics.wavelength": "635", "optics.f_number": "20", "optics.pixel_size": "5.86um"}
    for key, text in (typed | {"camera.driver": "sim", "camera.region": "96, 96, 64, 64"}).items():
        me.type(form.fields[key], text, enter=False)
    me.press(form.buttons["Save and open"])
    me.wait(lambda: "needs a unit" in form.problem.text())
    me.type(form.fields["optics.wavelength"], "635nm", enter=False)
    me.press(form.buttons["Save and open"])
    me.pick_file(path)
    me.wait(lambda: me.view.picture)
    assert me.view.config.path == path and me.view.picture.region == (96, 96, 64, 64)
    assert "no [stage]" in me.window.commands["measure"].toolTip()

    path.write_text(path.read_text(encoding="utf-8") + "\n# mine\n[simulation]\nseed = 7\n", encoding="utf-8")
    me.choose("edit_bench")
    me.type(me.dialog(BenchForm).fields["optics.f_number"], "25")
    me.wait(lambda: "Saved" in me.banner)
    saved = load_bench(path)
    assert (saved.optics.f_number, saved.simulation.seed) == (25, 7)
    assert "# mine" in path.read_text(encoding="utf-8")


def test_every_field_of_the_form_reaches_the_bench():
    texts = {
        key: {"number": "1", "table": 'serial = "17DW019#122"'}.get(field.kind, "")
        for key, field in FIELDS.items()
    }
    texts |= dict.fromkeys(("optics.na", "optics.sampling"), "") | dict.fromkeys(
        ("name", "folder", "mirror.flat"), "a"
    )
    texts |= {f"{kind}.driver": "lab:Driver" for kind in ("camera", "mirror", "stage")}
    texts |= dict.fromkeys(("optics.wavelength", "optics.pixel_size", "stage.focus"), "600nm")
    texts |= dict.fromkeys(("optics.bandwidth", "optics.source_size"), "10nm")
    texts |= dict.fromkeys(("camera.exposure", "mirror.settle", "stage.settle"), "2ms")
    texts |= {"optics.f_number": "3.5", "optics.obscuration": "0.1", "estimator.max_noll": "15"}
    texts |= {"camera.region": "1, 2, 30, 40", "mirror.layout": "2, 4, 4, 2", "mirror.safe_state": "hold"}
    texts |= {"planes.defocus": "-100nm, 100nm", "planes.source": "mirror", "estimator.method": "ml"}
    # A bench has a mirror or a modulator, and a device with no driver is left out.
    panel = texts | {"mirror.driver": "", "modulator.driver": "lab:Panel", "modulator.focal_length": "200mm"}
    assert texts_of(edited({}, panel)) == {k: "" if k.startswith("mirror.") else v for k, v in panel.items()}
    texts["modulator.settings"] = ""
    document = edited({}, texts)
    assert texts_of(document) == texts
    config = bench_from_document(document)
    assert config.mirror.settings == {"serial": "17DW019#122"} and config.mirror.limits.max_step == 1
    whole = bench_to_document(load_bench("sim"))
    assert edited(whole, texts_of(whole)) == whole
    assert "stage" not in edited(whole, texts_of(whole) | {"stage.driver": ""})
    for bad in ("0,5", "nan", "1_0", "two"):
        with pytest.raises(InputError, match="Loop gain"):
            edited(whole, {"loop.gain": bad})


def test_the_layout_is_remembered_and_a_damaged_one_is_passed_over(open_window, bench, tmp_path):
    def reopened():
        me = open_window(bench, QSettings(str(tmp_path / "window.ini"), QSettings.Format.IniFormat))
        return me, me.window.findChild(QDockWidget, "Mirror")

    me, mirror = reopened()
    mirror.close()
    me.choose("waves")
    me.window.close()
    me, mirror = reopened()
    assert not mirror.isVisible() and me.view.unit == "waves"
    me.choose("reset_layout")
    assert mirror.isVisible()
    me.window.close()

    settings = QSettings(str(tmp_path / "window.ini"), QSettings.Format.IniFormat)
    for key in settings.allKeys():
        settings.setValue(key, "junk")
    assert reopened()[1].isVisible()


def test_each_time_of_a_file_is_solved_and_its_stored_result_opens(open_window, tmp_path):
    rng = np.random.default_rng(1)
    frames = reference.add_noise(rng, reference.clean_stack(reference.draw_aberration(rng))).astype("f4")
    times = np.stack([frames, frames[:, :, ::-1]])[:, np.newaxis] * np.float32([1, 0])[:, None, None, None]
    path = ome(tmp_path / "a.ome.tif", times, "TCZYX", PhysicalSizeX=5.86, PhysicalSizeZ=1663)
    me = open_window()
    me.drop(path)
    form = me.dialog(StackForm)
    me.type(form.fields["channel"], "0")
    me.wait(lambda: "wavelength" in form.fields)
    me.type(form.fields["wavelength"], "635nm", enter=False)
    me.type(form.fields["scale"], "20")
    me.wait(lambda: "Solved 2 of the 2" in me.banner)
    panel, coma_nm = me.panel("Stack"), me.view.result.zernike_nm[8]
    me.wait(lambda: panel.parts.currentText() == "a.ome.tif [time 1]")
    assert "direction of z is assumed" in panel.facts.toolTip() and "--" not in panel.facts.toolTip()
    me.select(panel.parts, "a.ome.tif [time 0]")
    me.wait(lambda: me.view.reading.file.endswith("[time 0]"))
    assert me.view.result.zernike_nm[8] == pytest.approx(-coma_nm, abs=0.5) and abs(coma_nm) > 3

    save(me, "save_stack", tmp_path / "b.fits")
    strehl = me.view.result.strehl
    me.drop(tmp_path / "b.wavefront.fits")
    me.wait(lambda: me.view.reading.file == "b.wavefront.fits")
    assert me.view.result.strehl == strehl and me.view.reading.setup.planes == 3
