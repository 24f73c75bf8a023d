"""The commands that open and save."""

from aosense_gui import rules
from aosense_gui.commands.base import Command
from aosense_gui.engine import files, tasks

FILE_COMMANDS = {
    "open_bench": Command(
        "Open bench…",
        "Open the devices of a bench file",
        lambda w: w.files.open_bench(),
        rules.loop_closed,
        "Ctrl+B",
    ),
    "new_bench": Command(
        "New bench…", "Describe a bench in a form", lambda w: w.files.edit_bench(None), key="Ctrl+N"
    ),
    "edit_bench": Command(
        "Edit bench…",
        "Change this bench's file",
        lambda w: w.files.edit_bench(w.view.config),
        rules.no_config,
    ),
    "close_bench": Command(
        "Close bench",
        "Put the {corrector} in its safe state, and release the devices",
        lambda w: tasks.close_bench(w.session),
        lambda view: rules.no_config(view) or rules.loop_closed(view),
    ),
    "forget_settings": Command(
        "Forget my settings",
        "Open the bench again with its file's settings, in place of those that you chose in the panels",
        lambda w: tasks.forget_settings(w.session),
        lambda view: rules.no_config(view) or rules.loop_closed(view),
    ),
    "open_stack": Command(
        "Open stack or result…",
        "Solve saved frames, or show a stored result",
        lambda w: w.files.open_stack(),
        rules.cannot_solve_file,
        "Ctrl+O",
    ),
    "open_folder": Command(
        "Open folder or recording…",
        "Replay a recorded run, or solve a folder of frames",
        lambda w: w.files.open_folder(),
        rules.cannot_solve_file,
    ),
    "record": Command(
        "Record",
        "Keep the frames and the result of every measurement from now on, to replay them later",
        lambda w: w.files.record(),
        lambda view: "" if view.recorded is not None else rules.no_bench(view),
        "Ctrl+Shift+R",
        is_on=lambda view: view.recorded is not None,
    ),
    "stack_settings": Command(
        "Solve with other settings…",
        "Overrule what the saved stack's header says, or what you gave",
        lambda w: w.files.solve_differently(),
        rules.no_saved_stack,
    ),
    "save_stack": Command(
        "Save stack and result…",
        "Save the raw frames as FITS, and their result beside them",
        lambda w: w.files.save_stack(),
        rules.no_stack,
        "Ctrl+S",
    ),
    "export_report": Command(
        "Export picture report…",
        "Save the frames, the pupil and the modes as PNG, PDF or SVG",
        lambda w: w.files.export_report(),
        rules.no_result,
        "Ctrl+P",
    ),
    "save_flat": Command(
        "Save flat…",
        "Save the shape that the {corrector} holds",
        lambda w: w.files.save_flat(),
        rules.no_mirror,
        short="Save…",
    ),
    "keep_flat": Command(
        "Keep as the bench's flat",
        "Store the {corrector}'s shape as a flat, and name it in the bench file: every start then goes to it",
        lambda w: files.keep_flat(w.session),
        rules.cannot_keep_flat,
    ),
    "load_flat": Command(
        "Load flat…",
        "Go to a saved flat, and keep it for Flat",
        lambda w: w.files.load_flat(),
        rules.no_mirror,
        short="Load…",
    ),
    "import_flat": Command(
        "Import vendor's flat…",
        "Go to a flat from a text, CSV, NumPy, MATLAB or FITS file",
        lambda w: w.files.import_flat(),
        rules.no_real_mirror,
        short="Import…",
    ),
    "load_pattern": Command(
        "Show my pattern…",
        "Have the modulator show a pattern of yours, with the correction added",
        lambda w: w.files.load_pattern(),
        rules.no_calibrated_modulator,
        short="My pattern…",
    ),
    "clear_pattern": Command(
        "Remove my pattern",
        "Go back to the carrier, the grating that sends the spot to the camera's region",
        lambda w: tasks.show_pattern(w.session, None),
        lambda view: rules.no_modulator(view) or ("" if view.own_pattern else "no pattern of yours is shown"),
        short="Remove",
    ),
    "export_correction": Command(
        "Export correction…",
        "Save the correction that the modulator holds, as FITS, as an 8-bit picture or for slmsuite",
        lambda w: w.files.export_correction(),
        rules.no_calibrated_modulator,
        short="Export…",
    ),
    "show_report": Command(
        "Calibration report…",
        "Show the calibration's plots",
        lambda w: w.files.show_calibration(),
        rules.no_calibration,
        short="Report…",
    ),
    "save_calibration": Command(
        "Save calibration…",
        "Save a copy. A bench with a file keeps each calibration in its folder by itself",
        lambda w: w.files.save_calibration(),
        rules.no_calibration,
    ),
    "load_calibration": Command(
        "Load calibration…",
        "Use a calibration that was made on this bench",
        lambda w: w.files.load_calibration(),
        lambda view: rules.no_mirror(view) or rules.loop_closed(view),
        short="Load…",
    ),
}
