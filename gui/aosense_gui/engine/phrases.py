"""Advice that names a flag of the command line, put into the window's words."""

import re

CHOOSE_SCENE = "choose Sense > Extended scene"
_OTHER_SETTINGS = "File > Solve with other settings"
_PHRASES = {
    r'give --scene extended( \(scene="extended"\))?': CHOOSE_SCENE,
    r"with --spot": f"with the camera's region, or in {_OTHER_SETTINGS}",
    r"\(see --tiles\)": "(the Scene panel solves a saved stack in tiles)",
    r"\(--sample-index\)": f"({_OTHER_SETTINGS})",
    r"give --reverse-z": "reverse z in the stack's settings",
    r"Give --relax": "Choose Mirror > Relax",
    r"turn in_focus off": "untick Stay in focus",
    r"aosense calibrate --import-flat": "Mirror > Import vendor's flat",
    r", or replace it with --overwrite": "",
}
_ANY_FLAG = re.compile(r"(?<!\S)--([a-z]+(?:-[a-z]+)*)")


def for_window(text: str) -> str:
    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)
    return text


def without_flags(text: str) -> str:
    """For a message about a stack, whose other flags are rows of a form with the same names."""
    return _ANY_FLAG.sub(lambda flag: flag[1].replace("-", " "), for_window(text))
