"""Dialogs. None is modal, so that Stop can always be reached."""
