"""A user's text, such as the name of a file or a bench, in a picture."""

import textwrap
from functools import cache
from typing import Any

# For the scripts that Matplotlib's own font lacks, on Windows, macOS and Linux.
_FALLBACK_FONTS = (
    "Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "PingFang SC", "Hiragino Sans", "Arial Unicode MS",
    "Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Zen Hei", "Droid Sans Fallback",
)  # fmt: skip


def plain(text: str, columns: int) -> str:
    """Lines that fit, with what cannot be printed as "?".

    Matplotlib's own wrapping reads text between dollar signs as a formula, even when told not to.
    """
    lines = ("".join(letter if letter.isprintable() else "?" for letter in line) for line in text.split("\n"))
    return "\n".join(textwrap.fill(line, columns) for line in lines)


def as_typed() -> dict[str, Any]:
    """The style that draws text as it is, in any script for which a font is installed."""
    return {"parse_math": False, "usetex": False, "family": list(_families())}


@cache
def _families() -> tuple[str, ...]:
    from matplotlib.font_manager import fontManager

    installed = {font.name for font in fontManager.ttflist}
    return ("sans-serif", *(name for name in _FALLBACK_FONTS if name in installed))
