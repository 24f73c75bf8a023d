"""slmsuite's own panel classes, on our stubs of the vendors' libraries."""

import codecs
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from unittest import mock

import numpy as np
import pytest

from aosense import InputError
from aosense.control.calibration import Identity
from aosense.units import parse_length
from aosense_drivers.slmsuite_devices import SlmsuiteModulator, _keeping_whole_nanometres

pytest.importorskip("slmsuite", reason="slmsuite is not installed (the slmsuite extra)")
pytestmark = pytest.mark.filterwarnings("ignore:.*not installed")


def module_of(name):
    return import_module(f"slmsuite.hardware.slms.{name}")


@pytest.fixture
def santec(monkeypatch):
    """A panel whose table is for `table_nm`."""
    library = mock.Mock(
        SLM_DRIVEBOARD_ERROR={}, SLM_OPTIONBOARD_ERROR={}, USHORT=np.ctypeslib.as_ctypes_type("u2")
    )

    def read_table(_, wavelength, phase):
        wavelength.value, phase.value = library.table_nm, 200

    def describe(_, width, height, name):
        width.value, height.value, name.value = 32, 16, b"LCOS-SLM,SOC,8001,2018021001"

    def windows_codec(name):
        return codecs.lookup("cp1252") if name == "mbcs" else None

    library.SLM_Ctrl_ReadWL, library.SLM_Disp_Info2 = read_table, describe
    monkeypatch.setattr(module_of("santec"), "slm_funcs", library)
    monkeypatch.setattr(module_of("santec").Santec, "_parse_status", lambda *_, **__: None)
    codecs.register(windows_codec)
    yield library
    codecs.unregister(windows_codec)


@pytest.mark.parametrize(
    ("nm", "settings"), [(405, {}), (633, {}), (1001, {"wav_um": 1.001}), (1003, {"wav_design_um": 1.003})]
)
def test_a_santecs_table_is_not_rewritten_for_the_wavelength_that_it_has(santec, nm, settings):
    santec.table_nm = nm
    wavelength_m = parse_length(f"{nm}nm", "wavelength")
    panel = SlmsuiteModulator("Santec", wavelength_m, slm_number=1, display_number=2, **settings)
    assert not santec.SLM_Ctrl_WriteWL.called and panel._panel.phase_scaling == 1


def test_every_whole_nanometre_survives_and_no_other_is_moved():
    for nm in range(200, 2500):
        for wavelength_um in (1e6 * parse_length(f"{nm}nm", "wavelength"), 1e6 * (nm * 1e-9), nm / 1000):
            assert int(1e3 * _keeping_whole_nanometres(wavelength_um)) == nm
    assert _keeping_whole_nanometres(0.6328) == 0.6328


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("screenmirrored", "ScreenMirrored"),
        ("texasinstruments", "PLM"),
        ("holoeye", "Holoeye"),
        ("santec", "Santec"),
    ],
)
def test_a_panel_that_will_lose_its_picture_says_so_on_opening(monkeypatch, caplog, module, name):
    kind = getattr(module_of(module), name)
    stand_ins = {"__init__": lambda *_, **__: None, "shape": (16, 32), "pitch_um": 8, "close": mock.Mock()}
    stand_ins["name"] = "7"
    for attribute, value in stand_ins.items():
        monkeypatch.setattr(kind, attribute, value, raising=False)
    SlmsuiteModulator(name, slm_number=1, display_number=2, preselect="index:0", model_name="p67").close()
    assert f"{name} " in caplog.text and "will lose its picture on closing" in caplog.text


def test_a_panel_with_a_memory_is_not_blanked_by_opening_or_closing(monkeypatch, caplog):
    kind, library = module_of("hamamatsu").Hamamatsu, mock.Mock()
    library.Write_FMemArray.return_value = library.Change_DispSlot.return_value = 1
    monkeypatch.setattr(module_of("hamamatsu"), "Lcoslib", library)
    answers = {"_Open_Device": (1, [5]), "_Check_HeadSerial": "LSH1", "_Mode_Check": 1, "_Close_Device": None}
    for method, answer in answers.items():
        monkeypatch.setattr(kind, method, mock.Mock(return_value=answer))
    settings = {"serial_number": "LSH1", "resolution": (32, 16), "settle_time_s": 0}
    kind(**settings).close()
    assert library.Write_FMemArray.call_count == 1, "slmsuite by itself blanks it"
    library.reset_mock()
    panel = SlmsuiteModulator("Hamamatsu", 633e-9, **settings)
    panel.show(np.full((16, 32), np.pi))
    panel.close()
    (written,) = library.Write_FMemArray.call_args_list
    assert set(written.args[1]) <= {127, 128} and "lose its picture" not in caplog.text


def test_a_panel_that_came_open_is_left_open(santec, caplog):
    santec.table_nm = 1000
    own = module_of("santec").Santec()
    with mock.patch.object(own, "close") as close:
        SlmsuiteModulator(own).close()
    assert not close.called and "lose its picture" not in caplog.text


def test_a_panels_name_has_its_serial_and_an_older_calibration_still_suits_it(santec):
    santec.table_nm = 633
    name = SlmsuiteModulator("Santec", 633e-9, slm_number=1, display_number=2).name
    assert name == "slmsuite Santec 1, serial 2018021001"
    present = Identity(name, 44, "camera", 633e-9, 2.0)
    replace(present, mirror="slmsuite Santec 1").require(present, "it")
    with pytest.raises(InputError, match="another set-up"):
        replace(present, mirror="slmsuite Santec 1, serial 7").require(present, "it")


def test_slmsuite_leaves_standard_output_to_our_json():
    script = (
        "from aosense_drivers.slmsuite_devices import SlmsuiteCamera; SlmsuiteCamera.load_sdk(); "
        "import logging; logging.getLogger('slmsuite').warning('heard')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "" and "heard" in done.stderr
