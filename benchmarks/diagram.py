"""Draw the optical diagram of docs/how-it-works.md: python -m benchmarks.diagram"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Rectangle

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "how-it-works.png"
BEAM, GLASS, INK = "#f6b8ae", "#bcd9ee", "#333333"
ASTIGMATISM_RAD = 1.0
DEFOCUS_RAD = 1.5


def spot(astigmatism_rad: float, defocus_rad: float) -> np.ndarray:
    """The image of a point, 16 wavelengths/D wide, with these RMS amounts of Z6 and Z4."""
    y, x = np.mgrid[-63.5:64, -63.5:64] / 64
    phase = astigmatism_rad * 6**0.5 * (x**2 - y**2) + defocus_rad * 3**0.5 * (2 * (x**2 + y**2) - 1)
    field = (x**2 + y**2 <= 1) * np.exp(1j * phase)
    return np.fft.fftshift(np.abs(np.fft.ifft2(field, (768, 768))) ** 2)[336:433, 336:433]


def draw_bench(axes: Axes) -> None:
    """The beam is unfolded at the mirror, so that it runs from left to right."""
    axes.fill([0, 2, 6.5, 9.3, 9.3, 6.5, 2], [0, 0.6, 0.6, -0.072, 0.072, -0.6, -0.6], color=BEAM, lw=0)
    axes.plot(0, 0, "o", color="#c0392b")
    for x in (2, 6.5):
        axes.add_patch(Ellipse((x, 0), 0.22, 1.6, facecolor=GLASS, edgecolor=INK))
    height = np.linspace(-0.6, 0.6, 50)
    ripple = 0.07 * np.sin(8 * height)
    axes.plot(3.1 + ripple, height, color="#c0392b")
    axes.plot(5.5 + 0 * height, height, color="#c0392b")
    axes.plot(4.3 + ripple / 2, height, color=INK, lw=3)
    for side in (-1, 1):
        axes.plot([4.3, 4.3], [0.62 * side, 0.85 * side], color=INK, lw=7, solid_capstyle="butt")
    for x in (8.7, 9.0):
        axes.plot([x, x], [-0.45, 0.45], ":", color=INK)
    axes.add_patch(Rectangle((9.3, -0.45), 0.55, 0.9, color=INK))
    for x, text in (
        (0, "Point\nsource"),
        (2, "Collimating\nlens"),
        (4.3, "Deformable mirror,\nin the pupil"),
        (6.5, "Focusing\nlens"),
        (9.2, "Camera: three\nplanes near focus"),
    ):
        axes.text(x, 1.0, text, ha="center", va="bottom")
    for x, text in ((3.1, "aberrated\nwavefront"), (5.5, "corrected\nwavefront")):
        axes.text(x, -0.7, text, ha="center", va="top", color="#c0392b", size=9)
    axes.plot([9.57, 9.57, 4.3], [-0.45, -1.6, -1.6], color=INK, lw=1)
    axes.annotate("", (4.3, -0.9), (4.3, -1.6), arrowprops={"arrowstyle": "-|>", "color": INK, "shrinkA": 0})
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": INK}
    axes.text(7, -1.6, "aosense: images → wavefront → command", ha="center", va="center", bbox=box)
    axes.set(xlim=(-0.5, 10.2), ylim=(-1.9, 1.6))
    axes.axis("off")


def main() -> None:
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, 1.05))
    draw_bench(top.subplots())
    grid = bottom.subplots(2, 5, width_ratios=(1.2, 1, 1, 1, 0.8))
    for row, sign in zip(grid, (1, -1), strict=True):
        row[0].text(1, 0.5, f"Astigmatism\nof {sign * ASTIGMATISM_RAD:+.0f} rad", ha="right", va="center")
        for axes, plane in zip(row[1:4], (-1, 0, 1), strict=True):
            axes.imshow(np.sqrt(spot(sign * ASTIGMATISM_RAD, plane * DEFOCUS_RAD)), cmap="magma")
    for axes, title in zip(grid[0, 1:4], ("Before focus", "In focus", "After focus"), strict=True):
        axes.set_title(title, size=10)
    for axes in grid.flat:
        axes.axis("off")
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
