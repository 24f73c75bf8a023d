"""The docks. A new one is a subclass of `Panel` in a file here, and a line in `PANELS`."""

from aosense_gui.panels.actuator import ActuatorPanel
from aosense_gui.panels.alignment import AlignmentPanel
from aosense_gui.panels.amplitude import AmplitudePanel
from aosense_gui.panels.base import Panel
from aosense_gui.panels.calibration import CalibrationPanel
from aosense_gui.panels.camera import CameraPanel
from aosense_gui.panels.curves import CurvesPanel
from aosense_gui.panels.field import FieldPanel
from aosense_gui.panels.history import HistoryPanel
from aosense_gui.panels.log import LogPanel
from aosense_gui.panels.loop import LoopPanel
from aosense_gui.panels.mirror import MirrorPanel
from aosense_gui.panels.modulator import ModulatorPanel
from aosense_gui.panels.phase import PhasePanel
from aosense_gui.panels.readout import ReadoutPanel
from aosense_gui.panels.replay import ReplayPanel
from aosense_gui.panels.scene import ScenePanel
from aosense_gui.panels.sensing import SensingPanel
from aosense_gui.panels.shape import ShapePanel
from aosense_gui.panels.simulator import SimulatorPanel
from aosense_gui.panels.stack import StackPanel
from aosense_gui.panels.zernikes import ZernikePanel

# Of the panels in one place, the first is on top.
PANELS: list[type[Panel]] = [
    ReadoutPanel,
    SensingPanel,
    LoopPanel,
    ShapePanel,
    SimulatorPanel,
    ReplayPanel,
    CameraPanel,
    StackPanel,
    ScenePanel,
    FieldPanel,
    PhasePanel,
    AmplitudePanel,
    ActuatorPanel,
    MirrorPanel,
    ModulatorPanel,
    HistoryPanel,
    CurvesPanel,
    LogPanel,
    ZernikePanel,
    AlignmentPanel,
    CalibrationPanel,
]
