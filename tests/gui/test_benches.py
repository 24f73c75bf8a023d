"""What is remembered of a bench, and its drivers' settings in the form."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PySide6.QtCore import QSettings

from aosense.control.config import CameraConfig
from aosense.control.registry import KINDS, installed_drivers
from aosense.io.bench_file import load_bench, save_bench
from aosense_gui.dialogs.bench_form import BenchForm
from aosense_gui.dialogs.driver_fields import DriverField, driver_form
from aosense_gui.engine.memory import Memory

LAB_MIRROR = """
import numpy as np

class Mirror:
    def __init__(self, serial: str, channels: int = 2, smooth: bool = True):
        if serial != "007":
            raise OSError("no such mirror")
        self.name, self.positions = f"lab mirror {serial}", np.eye(channels, 2)

    def send(self, command):
        raise AssertionError("a test moves nothing")

    def close(self):
        pass
"""


def test_recent_benches_come_back_with_their_settings_unless_the_file_has_changed(
    open_window, bench, tmp_path
):
    def reopened(config=None):
        return open_window(config, QSettings(str(tmp_path / "window.ini"), QSettings.Format.IniFormat))

    save_bench(bench, path := tmp_path / "lab.toml")
    me = reopened(load_bench(path))
    me.type(me.panel("Setup").exposure, "3")
    me.type(me.panel("Setup").planes, "-120nm, 120nm")
    me.type(me.panel("Loop").gain, "0.4")
    me.settle()
    me.window.close()
    save_bench(replace(bench, loop=replace(bench.loop, gain=0.6)), path, overwrite=True)

    me = reopened()
    me.window.menus["&File"].aboutToShow.emit()
    (recent,) = me.window.recent.actions()
    recent.trigger()
    me.wait(lambda: "Restored from last time: exposure, planes." in me.banner)
    me.settle()
    state = me.view.loop
    assert (state.exposure_s, state.planes.defocus, state.settings.gain) == (0.003, (-120e-9, 120e-9), 0.6)
    me.choose("forget_settings")
    me.wait(lambda: me.view.loop and len(me.view.loop.planes.defocus) == 3)


@pytest.mark.parametrize(
    "text", ["", "junk", "[]", '{"version": 9}', '{"version": 1, "benches": {"a": {"b": 1}}}']
)
def test_a_damaged_memory_is_passed_over(text):
    assert Memory(text).recent_files() == []


def test_a_drivers_settings_are_fields_and_can_be_tested(open_window, bench, tmp_path):
    (tmp_path / "form_mirror.py").write_text(LAB_MIRROR, encoding="utf-8")
    save_bench(replace(bench, mirror=None, camera=CameraConfig("sim")), path := tmp_path / "lab.toml")
    me = open_window()
    me.window.files.edit_bench(load_bench(path))
    form = me.dialog(BenchForm)
    form.tabs.setCurrentIndex(1)
    me.press(form.tests["camera"][0])
    me.wait(lambda: "sensor 128 x 128" in form.tests["camera"][1].text())
    form.tabs.setCurrentIndex(2)
    me.type(form.fields["mirror.driver"], "alpao", enter=False)
    me.press(form.buttons["Save"])
    me.wait(lambda: "alpao driver needs its serial" in form.problem.text())

    me.type(form.fields["mirror.driver"], "form_mirror:Mirror", enter=False)
    form.fields["mirror.driver"].editingFinished.emit()
    me.wait(lambda: list(form.settings["mirror"].editors) == ["serial", "channels", "smooth"])
    editors, (test, answer) = form.settings["mirror"].editors, form.tests["mirror"]
    me.type(editors["serial"], "008", enter=False)
    me.press(test)
    me.wait(lambda: "no such mirror" in answer.text())
    me.type(editors["serial"], "007", enter=False)
    me.type(editors["channels"], "3", enter=False)
    me.select(editors["smooth"], "no")
    me.press(test)
    me.wait(lambda: "lab mirror 007" in answer.text() and "3 actuators" in answer.text())
    me.press(form.buttons["Save"])
    me.wait(lambda: "Saved" in me.banner)
    assert load_bench(path).mirror.settings == {"serial": "007", "channels": 3, "smooth": False}


def test_a_device_that_the_open_bench_holds_is_not_opened_again(open_window, bench, tmp_path):
    source = LAB_MIRROR.replace('raise AssertionError("a test moves nothing")', "pass")
    (tmp_path / "held_mirror.py").write_text(source, encoding="utf-8")
    mirror = replace(bench.mirror, driver="held_mirror:Mirror", settings={"serial": "007"}, layout=None)
    save_bench(replace(bench, mirror=mirror), path := tmp_path / "lab.toml")
    me = open_window(load_bench(path))
    me.choose("edit_bench")
    form = me.dialog(BenchForm)
    form.tabs.setCurrentIndex(2)
    me.press(form.tests["mirror"][0])
    me.wait(lambda: "Close bench" in form.tests["mirror"][1].text())


def test_every_installed_driver_has_fields():
    forms = {
        (kind, name): driver_form(kind, name, None) for kind in KINDS for name in installed_drivers(kind)
    }
    assert not [found.problem for found in forms.values() if found.problem]
    kinds = {field.name: (field.kind, field.needed) for field in forms["mirror", "alpao"].fields}
    assert kinds == {
        "serial": ("text", True),
        "library_file": ("file", False),
        "reset_on_close": ("flag", False),
    }


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(st.text("abG_ ", min_size=1), st.integers(-9, 9) | st.booleans() | st.text('a"\\é')))
def test_a_table_of_features_survives_its_field(table):
    field = DriverField("features", "value", False, "")
    assert field.parse(field.text_of(table)) == table
