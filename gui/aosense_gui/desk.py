"""What dialogs need of the window: its session, its newest view, and a way to choose files."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QRect, Qt
from PySide6.QtWidgets import QDialog, QFileDialog, QMainWindow

from aosense.io.archive import bench_folder
from aosense_gui.engine.session import Session
from aosense_gui.engine.view import View

_TITLE_BAR = 30  # Its true height is known only once a window is on the screen.


class Desk(QMainWindow):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session, self.view = session, session.view()
        self._folder: Path | None = None

    def bring_up(self, title: str) -> None:
        """Put the panel of this title in front."""
        raise NotImplementedError

    def free_area(self) -> QRect:
        """The part of the screen that a dialog may cover without hiding STOP."""
        raise NotImplementedError

    def fit_screen(self) -> None:
        """Fill a screen on which the title bar would push the status bar out of sight."""
        if self.height() + _TITLE_BAR > self.screen().availableSize().height() and not self.isFullScreen():
            self.showMaximized()

    def keep_clear_of_stop(self, dialog: QDialog) -> None:
        free = self.free_area().adjusted(0, _TITLE_BAR, 0, 0)
        if free.height() >= dialog.minimumSizeHint().height():
            place = QRect(dialog.geometry().topLeft(), dialog.size().boundedTo(free.size()))
            place.moveTop(max(min(place.top(), free.bottom() - place.height()), free.top()))
            dialog.setGeometry(place)

    def _show(self, dialog: QFileDialog) -> None:
        dialog.show()
        self.keep_clear_of_stop(dialog)

    def _dialog(self, title: str, kinds: str, chosen: Callable[[list[Path]], object]) -> QFileDialog:
        config = self.view.config
        folder = self._folder or (bench_folder(config) if config else None) or ""
        dialog = QFileDialog(self, title, str(folder), kinds)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)

        def accepted() -> None:
            if paths := [Path(name) for name in dialog.selectedFiles()]:
                self._folder = paths[0].parent
                chosen(paths)

        dialog.accepted.connect(accepted)
        return dialog

    def choose_to_open(
        self,
        title: str,
        kinds: str,
        why_not: Callable[[View], str],
        chosen: Callable[[list[Path]], object],
        many: bool = False,
    ) -> None:
        def if_still_possible(paths: list[Path]) -> None:
            if reason := why_not(self.view):
                self.session.say(f"Did not open {paths[0].name}: {reason}", "warning")
            else:
                chosen(paths)

        dialog = self._dialog(title, kinds, if_still_possible)
        dialog.setFileMode(QFileDialog.FileMode.ExistingFiles if many else QFileDialog.FileMode.ExistingFile)
        dialog.setOption(QFileDialog.Option.HideNameFilterDetails, many)
        self._show(dialog)

    def choose_to_save(
        self, title: str, kinds: str, name: str, chosen: Callable[[Path], object], replaces: bool = False
    ) -> None:
        """replaces: whether an existing file is replaced, once the operator agrees. If not, it is refused."""
        dialog = self._dialog(title, kinds, lambda paths: chosen(paths[0]))
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setOption(QFileDialog.Option.DontConfirmOverwrite, not replaces)
        dialog.setDefaultSuffix(Path(name).suffix)
        dialog.filterSelected.connect(
            lambda kind: dialog.setDefaultSuffix(kind.rpartition(".")[2].rstrip(")"))
        )
        dialog.selectFile(name)
        self._show(dialog)

    def choose_folder(self, title: str, chosen: Callable[[Path], object]) -> None:
        dialog = self._dialog(title, "", lambda paths: chosen(paths[0]))
        dialog.setFileMode(QFileDialog.FileMode.Directory)
        dialog.setOption(QFileDialog.Option.ShowDirsOnly)
        self._show(dialog)
