"""The window's screenshots, taken on the simulated bench.

    xvfb-run -s "-screen 0 1366x768x24" python -m benchmarks.gui_screenshots [--all]

Those that the docs show go to docs/images. --all also takes every other state, into benchmarks/out.
With QT_SCALE_FACTOR=2 on a screen twice the size, all of them go to benchmarks/out.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from PySide6.QtGui import QImage

from aosense.control.config import StageConfig
from aosense.errors import DeviceError
from aosense.io.bench_file import load_bench
from aosense.service import connect
from aosense_gui import app
from aosense_gui.dialogs.bench_form import BenchForm
from aosense_gui.dialogs.small import HelpDialog, PictureDialog, QuestionDialog
from aosense_gui.dialogs.stack_form import StackForm
from aosense_gui.engine import tasks
from tests.gui.harness import Operator, pause

ROOT = Path(__file__).parents[1]
IN_DOCS = ("gui", "gui-preview", "gui-alignment", "gui-calibration", "gui-stack-form", "gui-bench-form")


class Photographer(Operator):
    everything = False

    def shoot(self, name, widget=None):
        published = name in IN_DOCS and self.window.devicePixelRatio() == 1
        if published or self.everything:
            pause(0.8)
            image = (widget or self.window).grab().toImage().convertToFormat(QImage.Format.Format_RGBA8888)
            picture = Image.frombytes("RGBA", (image.width(), image.height()), bytes(image.constBits()))
            path = ROOT / ("docs/images" if published else "benchmarks/out") / f"{name}.png"
            path.parent.mkdir(exist_ok=True)
            # A palette makes the file a third of the size.
            picture = picture.convert("RGB")
            picture = picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3) if published else picture
            picture.save(path, optimize=True)
            print(path.relative_to(ROOT), f"{path.stat().st_size // 1024} kB")

    def disturb(self, change):
        tasks.simulate(self.session, change, "")
        self.settle()


def calibrating(me):
    me.settle()
    me.shoot("gui-opened")
    me.do("calibrate")
    panel = me.panel("Calibration")
    me.shoot("gui-guide")
    me.press(panel.quick.buttons[True])
    me.press(panel.start)
    me.wait(lambda: me.view.progress and me.view.progress[1] > 0.3)
    me.shoot("gui-calibrating")
    me.wait(lambda: me.view.calibration)


def correcting(me):
    me.do("measure")
    me.panel("Log")
    me.shoot("gui-calibration")
    for title in ("Zernikes", "History", "Stack", "Loop"):
        me.panel(title)
    me.do("preview")
    me.shoot("gui-preview")
    me.do("apply")
    for title in ("Camera", "Sim"):
        me.panel(title)
    me.type(me.panel("Sim").drift, "0.6")
    me.do("loop")
    for _ in range(2):
        me.readings(25)
        me.disturb(lambda truth: truth.inject({6: 45e-9, 7: -30e-9}))
    me.panel("Setup")
    me.readings(10)
    me.shoot("gui")
    me.choose("truth")
    me.choose("waves")
    me.panel("Shape")
    me.shoot("gui-truth")
    me.choose("waves")
    me.choose("truth")
    me.do("stop")


def aligning(me):
    me.do("align")
    me.panel("Sim")
    me.disturb(lambda truth: truth.inject({5: 22e-9, 6: -30e-9, 7: 14e-9, 8: 25e-9, 4: 30e-9}))
    me.readings(2)
    me.press(me.panel("Alignment").freeze)
    for _ in range(6):
        me.disturb(lambda truth: truth.inject({5: -3e-9, 6: 4.5e-9, 8: -2e-9, 4: -2e-9}))
        me.readings(2)
    me.shoot("gui-alignment")
    me.do("align")


def failing(me):
    me.type(me.panel("Mirror").index, "40")
    me.type(me.panel("Mirror").poke, "1")
    me.type(me.panel("Setup").exposure, "300")
    me.do("measure")
    for title in ("Amplitude", "Zernikes"):
        me.panel(title)
    me.shoot("gui-saturated")
    me.type(me.panel("Setup").exposure, "0.01")
    me.do("measure")
    me.panel("Phase")
    me.shoot("gui-not-ok")
    me.choose("show_report")
    me.shoot("gui-report", dialog := me.dialog(PictureDialog))
    dialog.close()
    me.choose("help")
    me.shoot("gui-help", dialog := me.dialog(HelpDialog))
    dialog.close()

    def unplugged():
        raise DeviceError("the camera was unplugged")

    me.session.loop.bench.devices.camera.grab = unplugged
    me.wait(lambda: me.view.lost)
    me.shoot("gui-lost")
    tasks.open_bench(me.session, replace(load_bench("demo"), stage=StageConfig("manual")))
    me.settle()
    me.press("measure")
    me.shoot("gui-manual-stage", dialog := me.dialog(QuestionDialog))
    dialog.reject()
    tasks.open_bench(me.session, "sim")
    me.settle()


def with_files(me, frames):
    me.choose("edit_bench")
    me.shoot("gui-bench-form", dialog := me.dialog(BenchForm))
    dialog.tabs.setCurrentIndex(2)
    me.shoot("gui-bench-form-mirror", dialog)
    dialog.close()
    me.choose("close_bench")
    me.settle()
    me.shoot("gui-empty")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "night-12.npy", frames)
        me.drop(path)
        form = me.dialog(StackForm)
        me.select(form.kinds["planes"], "Defocus (Z4 RMS)")
        answers = {"wavelength": "635nm", "scale": "20", "pixel_size": "5.86um", "planes": "-150nm,0nm,150nm"}
        for name, text in answers.items():
            me.type(form.fields[name], text, enter=False)
        me.shoot("gui-stack-form", form)
        me.press(form.buttons["Solve"])
        me.wait(lambda: me.view.result)
    me.shoot("gui-stack")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--all", action="store_true")
    Photographer.everything = parser.parse_args().all
    config = load_bench("sim").with_simulation(aberration_rad=1.3)
    with connect() as client, app.open_window(client, config) as window:
        window.resize(1366, 768)
        me = Photographer(window, patience_s=120)
        calibrating(me)
        me.do("measure")
        frames = me.view.reading.frames
        correcting(me)
        aligning(me)
        if me.everything:
            failing(me)
        with_files(me, frames)


if __name__ == "__main__":
    main()
