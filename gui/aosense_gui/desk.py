"""What dialogs need of the window: its session, its newest view, and a way to choose files."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QRect, Qt
from PySide6.QtWidgets import QFileDialog, QMainWindow

from aosense.io.archive import bench_folder
from aosense_gui.engine.session import Session
from aosense_gui.engine.view import View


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
        dialog.show()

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
        dialog.show()

    def choose_folder(self, title: str, chosen: Callable[[Path], object]) -> None:
        dialog = self._dialog(title, "", lambda paths: chosen(paths[0]))
        dialog.setFileMode(QFileDialog.FileMode.Directory)
        dialog.setOption(QFileDialog.Option.ShowDirsOnly)
        dialog.show()
