"""What the window shows, and that it fits."""

import numpy as np
import pytest
from PySide6.QtGui import QColor
from PySide6.QtWidgets import QAbstractSpinBox, QComboBox, QDockWidget, QSlider, QToolButton
from scipy.special import j1

from aosense.control import Frame, Region
from aosense_gui import theme
from aosense_gui.commands import COMMANDS, MENUS
from aosense_gui.engine.picture import SATURATED, Look, make_picture
from aosense_gui.panels import PANELS
from aosense_gui.widgets.canvas import map_image
from aosense_gui.wording import Unit


def frame_of(pixels, x=0, y=0):
    return Frame(pixels, None, Region(x, y, *pixels.shape[::-1]), 4095, 0.01)


def airy(shape, x, y, sampling):
    rows, columns = np.indices(shape)
    radius = np.pi * np.hypot(columns - x, rows - y) / sampling + 1e-9
    noise = np.random.default_rng(0).normal(100, 2, shape)
    return np.rint(3000 * (2 * j1(radius) / radius) ** 2 + noise).astype(np.uint16)


@pytest.mark.parametrize("sampling", [2.2, 5.0, 14.0])
def test_centroid_and_width_of_an_airy_spot_beside_a_hot_pixel(sampling):
    pixels = airy((120, 150), 80.3, 51.6, sampling)
    pixels[10, 12] = 4000
    spot = make_picture(frame_of(pixels, x=200, y=100), Look()).spot
    assert (spot.x, spot.y) == pytest.approx((280.3, 151.6), abs=0.1)
    assert spot.peak == pytest.approx(pixels[45:58, 74:87].max())
    assert spot.width == pytest.approx(1.029 * sampling, rel=0.06)


def test_only_the_sensors_own_limit_is_marked_and_no_pixel_is_lost_in_a_large_frame():
    pixels = np.random.default_rng(0).normal(100, 2, (1201, 1603)).astype(np.uint16)
    assert make_picture(frame_of(pixels), Look()).spot is None
    pixels[1200, 1602], pixels[5, 5] = 4095, 4094
    picture = make_picture(frame_of(pixels), Look())
    assert max(picture.levels.shape) <= 512 and picture.saturated == 1
    assert np.argwhere(picture.levels == SATURATED).tolist() == [[300, 400]]
    zoomed = make_picture(frame_of(pixels), Look(window=Region(-10, -10, 40, 30)))
    assert zoomed.shown == (0, 0, 30, 20) and zoomed.levels[5, 5] == SATURATED - 1


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (2, 2)])
def test_any_region_can_be_shown(shape):
    assert make_picture(frame_of(np.zeros(shape, np.uint8)), Look()).levels.shape == shape


def test_maps_have_y_upwards_and_zero_in_the_middle_of_their_colours(qapp):
    image = map_image(np.array([[0.0, np.nan], [1.0, 0.5]]), "diverging")
    low, middle, high = (QColor(*map(int, theme.colour_table("diverging")[row])) for row in (0, 127, 254))
    assert [image.pixelColor(x, y) for x, y in ((0, 1), (1, 0), (0, 0))] == [low, middle, high]
    assert image.pixelColor(1, 1).alpha() == 0 and middle.hsvSaturationF() < 0.25


def test_an_error_is_never_shown_as_zero():
    assert [Unit("nm", 1).error(nm) for nm in (0.001, 0.04, 2.34, 31)] == ["<0.01", "±0.04", "±2.3", "±31"]


def test_every_command_is_in_a_menu_and_no_key_is_used_twice():
    assert set(" ".join(MENUS.values()).split()) - {"|"} == set(COMMANDS) - {"dismiss"}
    keys = [command.key for command in COMMANDS.values() if command.key]
    assert len(keys) == len(set(keys))


def test_every_panel_paints_and_the_window_fits_a_small_laptop(me):
    window = me.window
    # Two screens at double scale, and a laptop's less its task bar and title bar.
    for size in ((640, 360), (960, 540), (1280, 650)):
        window.resize(*size)
        me.do("measure") if size == (960, 540) else me.settle()
        for title in (panel.title for panel in PANELS if not panel.occasional and panel.title != "Modulator"):
            panel = me.panel(title)
            panel.grab()
            assert panel.width() <= panel.parentWidget().width(), (
                f"{title} must be scrolled sideways at {size}"
            )
    assert (window.width(), window.height()) == (1280, 650)
    assert all(
        window.rect().contains(dock.geometry())
        for dock in window.findChildren(QDockWidget)
        if not dock.visibleRegion().isEmpty()
    )
    for panel in PANELS:
        for kind in (QAbstractSpinBox, QComboBox, QSlider, QToolButton):
            assert all(control.toolTip() for control in window.docks.panel(panel.title).findChildren(kind))
