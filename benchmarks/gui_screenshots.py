"""Goes through the window as a new user does, on simulated benches, and takes screenshots on the way.

    xvfb-run -s "-screen 0 1280x720x24" python -m benchmarks.gui_screenshots [--all] [WALK...]

Those that the docs show go to docs/images. --all also takes every other state, into benchmarks/out.
With QT_SCALE_FACTOR=2, or on a screen of another size, all of them go to benchmarks/out.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from PySide6.QtGui import QImage

from aosense import Optics
from aosense.control.config import StageConfig
from aosense.errors import DeviceError
from aosense.estimation.setup import Setup
from aosense.io import load_bench, write_stack
from aosense.service import connect
from aosense_gui import app
from aosense_gui.dialogs.bench_form import BenchForm
from aosense_gui.dialogs.small import HelpDialog, PictureDialog, QuestionDialog
from aosense_gui.dialogs.stack_form import StackForm
from aosense_gui.engine import tasks
from aosense_gui.panels import PANELS
from tests.gui.harness import Operator, pause
from tests.microscope import Microscope, random_zernikes_nm, recorded

ROOT = Path(__file__).parents[1]
IN_DOCS = (
    "gui",
    "gui-alignment",
    "gui-calibration",
    "gui-beads",
    "gui-scene",
    "gui-modulator",
    "gui-bench-form",
)


class Photographer(Operator):
    everything = False

    def shoot(self, name, *panels, widget=None):
        """With these panels in front."""
        for title in panels:
            self.panel(title)
        size, ratio = self.window.size().toTuple(), self.window.devicePixelRatio()
        published = name in IN_DOCS and (size, ratio) == ((1280, 720), 1)
        if published or self.everything:
            pause(0.8)
            image = (widget or self.window).grab().toImage().convertToFormat(QImage.Format.Format_RGBA8888)
            picture = Image.frombytes("RGBA", (image.width(), image.height()), bytes(image.constBits()))
            folder = "docs/images" if published else f"benchmarks/out/{size[0]}x{size[1]}-at-{ratio:g}"
            (path := ROOT / folder / f"{name}.png").parent.mkdir(parents=True, exist_ok=True)
            picture.convert("RGB").save(path, optimize=True)
            print(f"{path.relative_to(ROOT)}: {self.banner}")

    def open(self, config):
        tasks.open_bench(self.session, config)
        self.settle()

    def disturb(self, change):
        tasks.simulate(self.session, change, "")
        self.settle()

    def calibrate(self, name):
        self.do("calibrate")
        panel = self.panel("Calibration")
        self.shoot(f"{name}-guide")
        panel.quick.display(True)
        self.press(panel.start)
        self.wait(lambda: self.view.calibration or (self.view.progress and self.view.progress[1] > 0.3))
        self.shoot(f"{name}-calibrating")
        self.wait(lambda: self.view.calibration)
        self.settle()

    def report(self, what):
        truth = self.session.loop.bench.devices.truth
        print(f"{what}: Strehl {truth.strehl():.3f}, where the best is {truth.best_strehl():.3f}")


def aligning(me):
    me.do("align")
    me.readings(2)
    me.do(me.panel("Alignment").take)
    hidden_nm = me.view.result.zernike_nm
    for _ in range(6):  # as if by a screw
        me.disturb(lambda truth: truth.inject({noll: -0.12e-9 * hidden_nm[noll] for noll in range(4, 9)}))
        me.readings(2)
    me.session.dismiss()
    me.shoot("gui-alignment", "Setup")
    me.do("align")


def ordinary(me, folder):
    """Align and flatten the ordinary bench, hold it in focus, and replay that."""
    me.open(replace(load_bench("ordinary"), folder=folder))
    aligning(me)
    me.calibrate("gui")
    me.do("measure")
    me.shoot("gui-calibration", "Actuator", "Curves")
    me.do("preview")
    me.panel("Curves").kind.display("mtf")
    me.session.left_out = (4, 11)
    me.shoot("gui-preview", "Zernikes", "Stack", "Phase", "Loop")
    me.session.left_out = ()
    me.do("apply")
    me.report("Corrected once")
    me.do("loop")
    me.readings(10)
    me.disturb(lambda truth: truth.inject({6: 45e-9, 7: -30e-9}))
    me.readings(10)
    me.shoot("gui", "Camera", "History")
    me.report("Flattened")
    me.panel("Loop").in_focus.click()
    me.type(me.panel("Sim").drift, "0.6")
    me.do("record")
    me.readings(40)
    me.panel("Curves").kind.display("energy")
    me.shoot("gui-in-focus", "Loop", "Amplitude")
    me.do("stop")
    me.do("record")
    me.report("Held in focus")
    for command in ("subtract_reference", "waves"):
        me.choose(command)
    me.do("measure")
    me.shoot("gui-reference", "Shape", "Log", "Phase")
    for command in ("clear_reference", "waves"):
        me.choose(command)
    me.drop(*folder.glob("runs/*"))
    me.wait(lambda: me.view.reading.file)
    me.shoot("gui-replay", "Replay", "History", "Stack")
    me.choose("show_report")
    me.shoot("gui-report", widget=(dialog := me.dialog(PictureDialog)))
    dialog.close()


def beads(me, folder):
    scope, rng = Microscope(planes=7, z_step=350e-9), np.random.default_rng(1)
    common = random_zernikes_nm(45, 3)
    places = [
        (x + rng.uniform(-9, 9), y + rng.uniform(-9, 9))
        for x in range(40, 340, 58)
        for y in range(40, 280, 62)
    ]
    places += [(places[7][0] + 7, places[7][1] + 3), (357, 140)]
    field = [(x, y, 8e4, 3e-7, common | {6: (x - 180) / 7, 5: (y - 135) / 7}) for x, y in places]
    frames = recorded(scope.field(field, (270, 360), side=72))
    write_stack(path := folder / "beads.fits", frames, Setup(Optics(**scope.optics), z=scope.z))
    me.choose("close_bench")
    me.settle()
    me.shoot("gui-empty")
    me.drop(path)
    me.wait(lambda: me.view.result)
    me.settle()
    me.panel("Curves").kind.display("mtf")
    me.shoot("gui-beads", "Curves")
    me.select(me.panel("Field").kind, "Astigmatism and its axis")
    me.shoot("gui-beads-map")
    me.shoot("gui-best-focus", "Stack", "Log")
    me.choose("stack_settings")
    me.shoot("gui-stack-form", widget=(dialog := me.dialog(StackForm)))
    dialog.close()


def scene(me, folder):
    """Calibrate on a bead and correct on cells. Then open a stack of them from its file."""
    me.session.memory.forget(load_bench("ordinary"))
    me.open("ordinary")
    me.select(me.panel("Setup").scene, "an extended scene")
    me.settle()
    me.calibrate("gui-scene")
    me.choose("save_stack")
    me.pick_file(folder / "cells.fits")
    me.wait(lambda: "Saved" in me.banner)
    me.do("loop")
    me.readings(4)
    me.shoot("gui-scene", "Zernikes", "Scene")
    me.do("stop")
    me.report(f"On a scene, in {me.view.loop.frames_taken} frames")
    me.shoot("gui-scene-camera", "Camera", "Loop", "Log")
    me.do("zero")
    me.select(me.panel("Loop").sharpen, "image contrast")
    me.do("loop")
    me.readings(2)
    me.shoot("gui-sharpening", "Scene", "History")
    me.do("stop")
    me.report("Sharpened")
    me.session.memory.forget(me.view.config)
    me.drop(folder / "cells.fits")
    me.wait(lambda: me.view.reading.file)
    me.settle()
    me.shoot("gui-scene-restored", "Scene")
    panel = me.panel("Scene")
    me.press(panel.kind.buttons["region"])
    me.drag(me.panel("Scene").pictures, (0.1, 0.1), (0.9, 0.8))
    me.settle()
    me.shoot("gui-scene-region")
    me.do(panel.automatic)
    me.press(panel.kind.buttons["restored"])
    me.select(me.panel("Scene").tiles, "2 × 2 tiles")
    me.settle()
    me.select(me.panel("Field").kind, "RMS")
    me.shoot("gui-scene-tiles", "Field")


def modulator(me, folder):
    me.open("modulator")
    me.calibrate("gui-modulator")
    me.shoot("gui-modulator-calibrated")
    me.do("loop")
    me.readings(6)
    me.shoot("gui-modulator", "Loop", "Zernikes")
    me.do("stop")
    me.panel("Modulator").kind.display("sent")
    me.shoot("gui-modulator-sent", "Calibration", "Amplitude", "Setup", "Stack", "Curves")
    me.report("With a modulator")


def failing(me, folder):
    me.open(replace(load_bench("demo"), stage=None, planes=None))
    me.shoot("gui-no-stage")
    me.open("demo")
    me.type(me.panel("Mirror").index, "40")
    me.type(me.panel("Mirror").poke, "1")
    me.type(me.panel("Setup").exposure, "300")
    me.do("measure")
    me.shoot("gui-saturated", "Camera", "Zernikes")
    me.type(me.panel("Setup").exposure, "0.01")
    me.do("measure")
    me.shoot("gui-not-ok", "Phase", "Log")

    def unplugged():
        raise DeviceError("the camera was unplugged")

    me.session.loop.bench.devices.camera.grab = unplugged
    me.wait(lambda: me.view.lost)
    me.shoot("gui-lost")
    me.session.memory.forget(me.view.config)
    me.open(replace(load_bench("demo"), stage=StageConfig("manual")))
    me.press("measure")
    me.shoot("gui-manual-stage", widget=(dialog := me.dialog(QuestionDialog)))
    dialog.reject()


def panels(me, folder):
    """Each panel by itself, since a small window shows few at a time."""
    me.open("demo")
    me.calibrate("panel")
    me.do("measure")
    me.choose("take_reference")
    me.do("apply")
    for panel in PANELS:
        if not panel.occasional and me.window.docks.panel(panel.title).applies(me.view):
            me.shoot(f"panel-{panel.title.lower()}", panel.title)


def forms(me, folder):
    me.open("ordinary")
    me.choose("help")
    me.shoot("gui-help", widget=(dialog := me.dialog(HelpDialog)))
    dialog.close()
    me.choose("edit_bench")
    form = me.dialog(BenchForm)
    form.tabs.setCurrentIndex(1)
    me.press(form.tests["camera"][0])
    me.wait(lambda: "counts" in form.tests["camera"][1].text())
    me.shoot("gui-bench-form-camera", widget=form)
    form.tabs.setCurrentIndex(2)
    me.select(form.fields["mirror.driver"].parent(), "alpao")
    me.type(me.wait(lambda: form.settings["mirror"].editors.get("serial")), "BAX123", enter=False)
    me.shoot("gui-bench-form", widget=form)
    form.close()


WALKS = {walk.__name__: walk for walk in (ordinary, beads, scene, modulator, failing, panels, forms)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("walks", nargs="*", metavar="WALK", help=f"of {', '.join(WALKS)} (default: all)")
    arguments = parser.parse_args()
    Photographer.everything = arguments.all
    with connect() as client, app.open_window(client, load_bench("demo")) as window:
        me = Photographer(window, patience_s=300)
        me.settle()
        for name in arguments.walks or WALKS:
            with tempfile.TemporaryDirectory() as folder:
                WALKS[name](me, Path(folder))
        assert not [message.detail for message in me.session.messages if message.detail]


if __name__ == "__main__":
    main()
