"""A simulated mirror from a table of influence functions."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.io import savemat
from scipy.optimize import lsq_linear

from aosense import InputError
from aosense.cli.main import main
from aosense.control.registry import open_devices
from aosense.io.bench_file import load_bench, save_bench
from aosense_drivers.simulated import pupil
from aosense_drivers.simulated.influence_table import read_influence_table
from tests.measured import with_measured_mirror

TEXT = """[optics]
wavelength = "635nm"
sampling = 2.2
[camera]
driver = "sim"
[mirror]
driver = "sim"
layout = [1, 3, 1]
[simulation]
aberration_rad = 0
influence_file = "table.npy"
influence_wavelength = "775nm"
"""
TABLE_RAD = np.random.default_rng(0).normal(size=(11, 5))
NM_PER_RAD = 775 / (2 * np.pi)


@pytest.fixture
def load(tmp_path):
    def write_and_load(table=TABLE_RAD, text=TEXT):
        np.save(tmp_path / "table.npy", table)
        (tmp_path / "bench.toml").write_text(text, encoding="utf-8")
        return load_bench(tmp_path / "bench.toml")

    return write_and_load


def made_nm(config, command):
    devices = open_devices(config)
    devices.mirror.send(np.array(command, float))
    return np.array(list(devices.truth.zernike_nm(11).values()))


def test_the_mirror_makes_the_tables_shapes_and_is_saved(load, tmp_path):
    (tmp_path / "copies").mkdir()
    save_bench(load(), tmp_path / "copies" / "bench.toml")
    command = [0.5, 0, -0.2, 1, 0]
    expected_nm = NM_PER_RAD * TABLE_RAD[1:] @ command
    assert made_nm(load_bench(tmp_path / "copies" / "bench.toml"), command) == pytest.approx(
        expected_nm, abs=0.01
    )
    odd_in_x = np.isin(np.arange(2, 12), [2, 5, 8, 10])
    flipped_nm = made_nm(load().with_simulation(flip=True), command)
    assert flipped_nm == pytest.approx(np.where(odd_in_x, -1, 1) * expected_nm, abs=0.01)


def test_a_shifted_beam_stays_within_the_measured_disc(load):
    """A paraboloid is one everywhere, unless the beam has run over the disc's rim."""
    config = load(np.outer(np.eye(4)[3], np.ones(5))).with_simulation(shift=0.5, beam_pitches=2)
    _, _, defocus_nm, *others_nm = made_nm(config, np.eye(5)[0])
    assert defocus_nm == pytest.approx(NM_PER_RAD / 1.5**2, rel=0.003) and np.abs(others_nm).max() < 0.2


def test_the_best_strehl_is_that_of_what_the_table_cannot_make(load):
    """The actuators make 1 rad of Z4 to Z8 each: too little for this Z5, and nothing for Z11."""
    config = load(np.eye(11)[:, 3:8]).with_simulation(
        zernike_m={4: 100e-9, 5: 1e-9 * (NM_PER_RAD + 15), 11: 20e-9}
    )
    left_rad = 2 * np.pi * np.hypot(15, 20) / 635
    assert open_devices(config).truth.best_strehl() == pytest.approx(np.exp(-(left_rad**2)), abs=0.002)


def test_high_orders_are_poppys_and_keep_their_digits():
    angle = np.arctan2(pupil.Y, pupil.X)
    for noll in (*range(1, 23), 120, 351):
        assert np.allclose(pupil.zernike_at(noll, pupil.RADIUS, angle), pupil.mode(noll), atol=1e-5)
    assert pupil.zernike_at(2081, np.ones(1), np.zeros(1)) == pytest.approx(65**0.5)


def test_the_table_in_other_files(tmp_path):
    savemat(tmp_path / "table.mat", {"H": TABLE_RAD})
    fits.writeto(tmp_path / "table.fits", TABLE_RAD)
    np.savetxt(tmp_path / "plain.txt", TABLE_RAD)
    np.savetxt(tmp_path / "headed.csv", np.vstack([np.arange(5), TABLE_RAD]), delimiter=",")
    numbered = np.column_stack([np.arange(1, 12), TABLE_RAD])
    np.savetxt(tmp_path / "numbered.csv", numbered, delimiter=";", header="Noll;a;b;c;d;e", comments="")
    for name in ("table.mat", "table.fits", "plain.txt", "headed.csv", "numbered.csv"):
        assert read_influence_table(tmp_path / name, 5) == pytest.approx(TABLE_RAD), name


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE_RAD.T, "5 rows and 11 columns.* 5 actuators: transpose it"),
        (TABLE_RAD[:, :4], r"4 columns.* 5 actuators: give the mirror's layout"),
        (np.column_stack([np.arange(2, 13), TABLE_RAD]), "numbered from 2"),
        (TABLE_RAD[:3], "3 rows, and needs 4"),
        (np.ones((5, 8, 8)), r"shape \(5, 8, 8\)"),
        (np.where(TABLE_RAD[6, 1] == TABLE_RAD, np.nan, TABLE_RAD), "Z7 of actuator 2"),
        (np.zeros((11, 5)), "nothing but piston"),
    ],
)
def test_a_table_that_does_not_suit_is_refused(load, table, message):
    with pytest.raises(InputError, match=rf"influence_file table.npy: .*{message}"):
        open_devices(load(table))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('influence_wavelength = "775nm"', "", "give both"),
        ('influence_file = "table.npy"', "", "give both"),
        ('"775nm"', "775", "needs a unit"),
        ("table.npy", "lost.npy", "influence_file lost.npy: cannot read"),
        ("aberration_rad = 0", 'mirror_kind = "membrane"', "not both"),
    ],
)
def test_a_mistake_in_the_keys_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        open_devices(load(text=TEXT.replace(old, new)))


@given(arrays(float, array_shapes(max_dims=3, max_side=6), elements=st.floats() | st.integers(0, 6)))
def test_any_array_is_a_table_or_is_refused(tmp_path_factory, table):
    np.save(path := tmp_path_factory.getbasetemp() / "any-table.npy", table)
    try:
        read = read_influence_table(path, 3)
    except InputError as error:
        assert "influence_file" in str(error)
    else:
        assert read.shape[1] == 3 and len(read) >= 4 and np.isfinite(read).all()


def test_a_stack_is_simulated_from_such_a_bench(load, tmp_path):
    path = load(text=TEXT + 'oval = 0.03\n[[simulation.faults]]\nkind = "dead_camera"').path
    assert main(["simulate", "--bench", str(path), "--out", str(tmp_path / "stack.fits")]) == 0


def test_a_real_mirrors_table_reaches_the_best_strehl_that_is_stated(measured_data):
    config = with_measured_mirror(load_bench("demo"), measured_data)
    devices, table_rad = open_devices(config), np.load(config.simulation.influence_file)
    truth = devices.truth
    wanted_nm = np.pad(list(truth.zernike_nm().values()), (0, len(table_rad) - 37))[2:]
    devices.mirror.send(lsq_linear(NM_PER_RAD * table_rad[3:], -wanted_nm, (-1, 1), "bvls").x.clip(-1, 1))
    assert truth.best_strehl() == pytest.approx(truth.strehl(), abs=0.002) and truth.strehl() > 0.9
