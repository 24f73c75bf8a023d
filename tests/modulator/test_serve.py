"""The service has no command for a modulator."""

from aosense.cli.main import main
from aosense.io.calibrations import calibration_files


def test_a_modulators_calibration_is_refused_before_the_service_starts(calibrated, capsys):
    (path,) = calibration_files(calibrated[0])
    assert main(["serve", "--bind", "tcp://127.0.0.1:0", "--calibration", str(path)]) == 2
    printed = capsys.readouterr()
    assert "is a modulator's" in printed.err and not printed.out
