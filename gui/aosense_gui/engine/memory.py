"""The benches that were opened lately, and the settings that the operator chose on each."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from aosense.control.config import BenchConfig

_VERSION = 1
_MOST_BENCHES = 10
_NO_FILE = "built in: "


class Memory:
    """`text` is all of it, for the window to store. Text that is damaged, or newer, is passed over.

    Each setting is kept with what the bench file said then, so that a later edit of the file wins.
    """

    def __init__(self, text: object = "") -> None:
        self._benches: dict[str, dict[str, Any]] = {}  # replaced, never changed: two threads read it
        with suppress(ValueError, TypeError, KeyError, AttributeError):
            if (document := json.loads(str(text)))["version"] == _VERSION:
                self._benches = {
                    bench: {name: [chosen, in_file] for name, (chosen, in_file) in settings.items()}
                    for bench, settings in document["benches"].items()
                }
        self.text = self._as_text()

    def recent_files(self) -> list[Path]:
        """The newest first."""
        return [Path(key) for key in self._benches if not key.startswith(_NO_FILE)]

    def chosen(self, config: BenchConfig, in_file: Mapping[str, Any]) -> dict[str, Any]:
        """The settings to restore on a bench whose file now says `in_file`. It becomes the newest."""
        settings = self._benches.get(_key(config), {})
        kept = {name: pair for name, pair in settings.items() if name in in_file and pair[1] == in_file[name]}
        self._put(config, kept)
        return {name: chosen for name, (chosen, _) in kept.items()}

    def keep(self, config: BenchConfig, chosen: Mapping[str, Any], in_file: Mapping[str, Any]) -> None:
        settings = self._benches.get(_key(config), {}) | {n: [chosen[n], in_file[n]] for n in chosen}
        self._put(config, {name: pair for name, pair in settings.items() if pair[0] != pair[1]})

    def forget(self, config: BenchConfig, *names: str) -> None:
        """These settings, or with no names, all."""
        settings = self._benches.get(_key(config), {})
        self._put(config, {name: pair for name, pair in settings.items() if names and name not in names})

    def _put(self, config: BenchConfig, settings: dict[str, Any]) -> None:
        key = _key(config)
        others = [(other, kept) for other, kept in self._benches.items() if other != key]
        self._benches = dict([(key, settings), *others][:_MOST_BENCHES])
        self.text = self._as_text()

    def _as_text(self) -> str:
        return json.dumps({"version": _VERSION, "benches": self._benches})


def _key(config: BenchConfig) -> str:
    return str(config.path.resolve()) if config.path else _NO_FILE + config.name
