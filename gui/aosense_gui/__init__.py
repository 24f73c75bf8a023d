"""The operator's window, on PySide6 and pyqtgraph."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aosense.control import BenchConfig
    from aosense.service.hosting import Host

__all__ = ["run_demo", "run_window"]


def run_window(
    config: "BenchConfig | None",
    service_address: str | None = None,
    *,
    stack: Sequence[Path] = (),
    settings_file: Path | None = None,
    host: "Host | None" = None,
) -> int:
    """Show the window until it is closed, and return the exit status. Call it from the main thread.

    service_address: None starts a private service.
    stack: files to solve. `config` then only gives settings, and no device is opened.
    settings_file: where the layout is remembered, in place of the user's own settings.
    host: takes commands from other programs while the window is open.
    """
    from aosense.service import connect

    # The service starts while Qt loads.
    with connect(service_address) as client:
        from aosense_gui import app

        return app.run(client, config, stack=stack, settings=app.user_settings(settings_file), host=host)


def run_demo(config: "BenchConfig", service_address: str | None = None) -> int:
    """The same window on a bench that calibrates by itself. It reads and writes no settings."""
    from aosense.service import connect

    with connect(service_address) as client:
        from aosense_gui import app

        return app.run(client, config, quick_calibration=True)
