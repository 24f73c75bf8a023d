import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import InputError
from aosense.control.config import LoopConfig, Planes, StageConfig
from aosense.control.config.simulation import ScheduledFault
from aosense.control.devices import MirrorLimits
from aosense.control.layouts import LAYOUT_ROWS, layout_positions
from aosense.io.bench_file import bench_from_document, bench_to_document, load_bench, save_bench
from tests.devices.rigs import EXAMPLES

SAMPLE = Path(__file__).parents[1] / "samples" / "bench-v1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")
ORIGINAL = bench_to_document(load_bench(SAMPLE))
OPTICS = '[optics]\nwavelength = "635nm"\nsampling = 2.2\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "bench.toml").write_bytes(text.encode(encoding))
        return load_bench(tmp_path / "bench.toml")

    return write_and_load


def test_version_1_still_opens():
    bench = load_bench(SAMPLE)
    assert (bench.name, bench.folder) == ("table 2", SAMPLE.parent / "data")
    assert (bench.optics.wavelength, bench.optics.pixel_size) == (635e-9, 5.86e-6)
    assert bench.optics.spider_angle == pytest.approx(np.pi / 4)
    assert (bench.planes.z, bench.diversity_source) == ((-1.5e-3, 0, 1.5e-3), "stage")
    assert (bench.camera.exposure_s, bench.camera.region.y) == (2.5e-3, 16)
    assert bench.camera.settings["producer_file"] == SAMPLE.parent / "sdk" / "producer.cti"
    assert (bench.mirror.settle_s, bench.mirror.stroke_m) == (500e-6, 1.5e-6)
    assert (bench.mirror.limits, bench.mirror.settings) == (
        MirrorLimits(max_step=0.1),
        {"serial": "17DW019#122"},
    )
    assert (bench.stage.focus_m, bench.stage.direction) == (12.5e-3, -1)
    assert (bench.loop.modes, bench.loop.target_m, bench.simulation.seed) == ((4, 5, 6), {4: 20e-9}, 7)
    assert bench.estimator_arguments()["max_noll"] == 66


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("benches/*.toml")), ids=lambda path: path.stem)
def test_the_examples_load(path):
    assert load_bench(path).camera is not None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850", "cp932"])
def test_windows_encodings(load, encoding):
    text = TEXT.replace("\n", "\r\n").replace("\u00b5", "\u03bc" if encoding == "cp932" else "\u00b5")
    assert bench_to_document(load(text, encoding)) == bench_to_document(load(TEXT))


def test_optics_alone_are_a_bench_named_after_its_file(load):
    bench = load(OPTICS + '[planes]\ndefocus = "-150nm, 150nm"')
    assert (bench.name, bench.camera, bench.planes.defocus) == ("bench", None, (-150e-9, 150e-9))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wavelength", "wavelenght", r"\[optics\] unknown key 'wavelenght': did you mean 'wavelength'"),
        ("[stage]", "[Stage]", "did you mean 'stage'"),
        ("max_step", "max_stpe", r"\[mirror.limits\] .* did you mean 'max_step'"),
        ('safe_state = "zero"', "max_sum = 3", r"\[mirror\] 'max_sum' belongs under \[mirror.limits\]"),
        ("discard_frames = 2", 'transport = "usb"', r"go under \[camera.settings\]"),
        ("seed = 7", 'name = "x"', "above the first table"),
        ("version = 1", "version = 2\nnew_key = 1", "version 2 .* upgrade"),
        ('"635 nm"', "635", "needs a unit"),
        ('"635 nm"', "635nm", "in quotes"),
        ('"635 nm"', "\u201c635nm\u201d", "straight quotes"),
        ('wavelength = "635 nm"', "", "wavelength is missing"),
        ('"2.5ms"', '"2.5mm"', "10ms"),
        ("gain = 2.5", "gain = 2,5", "decimal point"),
        ("gain = 2.5", "gain = 2.5\ngain = 3", "repeats"),
        ("gain = 0.5", "gain = nan", "finite"),
        ('"flat.fits"', r'"C:\temp\new.fits"', "single quotes"),
        ('"flat.fits"', r'"C:\Users\me.fits"', "single quotes"),
        ('"zero"', '"off"', "flat, hold, zero"),
        ('"bmc-140"', '"bmc140"', "did you mean 'bmc-140'"),
        ("max_step = 0.1", "max_command = 1.5", "between"),
        ("max_noll = 66", 'method = "corp"', "did you mean 'copr'"),
        ("[8, 16, 64, 64]", "[8, 16, 64]", "x, y, width, height"),
        ('4 = "20nm"', 'coma = "20nm"', "Noll index"),
        ('source = "stage"', 'defocus = ["1nm"]', "either defocus or z"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(load, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=rf"bench\.toml: .*{message}") as raised:
        load(TEXT.replace(old, new, 1))
    assert "\n" not in str(raised.value)


def _places(table, above=()):
    for key, value in table.items():
        yield (*above, key)
        if isinstance(value, dict):
            yield from _places(value, (*above, key))


SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.sampled_from(["1nm", "1s"])
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=2), inner), max_leaves=5
)


@pytest.mark.parametrize("table", ORIGINAL)
@settings(max_examples=30)
@given(value=VALUES)
def test_any_value_is_taken_or_refused_but_never_a_crash(table, value):
    for *above, key in _places({table: ORIGINAL[table]}):
        document = inner = dict(ORIGINAL)
        for name in above:
            inner[name] = inner = dict(inner[name])
        inner[key] = value
        try:
            bench = bench_from_document(document)
        except InputError:
            continue
        assert bench.optics.wavelength > 0


def test_saving_changes_only_what_was_changed(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    bench = load_bench(path)
    with pytest.raises(InputError, match="exists"):
        save_bench(bench, path)
    save_bench(bench, path, overwrite=True)
    assert path.read_text(encoding="utf-8") == TEXT

    mirror = replace(bench.mirror, limits=MirrorLimits(0.8, 0.2))
    changed = replace(bench, mirror=mirror, stage=None, planes=Planes([0, 1e-7]), loop=LoopConfig(leak=0.1))
    save_bench(changed, path, overwrite=True)
    assert bench_to_document(load_bench(path)) == bench_to_document(changed)
    text = path.read_text(encoding="utf-8")
    assert '"635 nm"   # the red diode' in text and "max_step = 0.2   # from the manual" in text


def test_a_copy_elsewhere_keeps_its_comments_and_finds_its_files(tmp_path):
    save_bench(load_bench(SAMPLE), tmp_path / "copy.toml")
    assert bench_to_document(load_bench(tmp_path / "copy.toml")) == ORIGINAL
    assert "# the red diode" in (tmp_path / "copy.toml").read_text(encoding="utf-8")


def test_a_bench_made_in_python_is_saved(tmp_path):
    bench = replace(load_bench("sim"), stage=StageConfig("manual", focus_m=0.0)).with_simulation(
        zernike_m={8: 5e-8}
    )
    bench = replace(bench, mirror=replace(bench.mirror, layout=layout_positions([1, 2])))
    save_bench(bench, tmp_path / "new.toml")
    assert bench_to_document(load_bench(tmp_path / "new.toml")) == bench_to_document(bench)
    with pytest.raises(InputError, match="pupil_file"):
        save_bench(replace(bench, optics=replace(bench.optics, pupil=np.ones((8, 8)))), tmp_path / "b.toml")


def test_a_pupil_file_is_read_and_kept(load, tmp_path):
    np.save(tmp_path / "pupil.npy", np.tri(16))
    save_bench(load(OPTICS + 'pupil_file = "pupil.npy"'), tmp_path / "copy.toml")
    assert np.array_equal(load_bench(tmp_path / "copy.toml").optics.pupil, np.tri(16))


@pytest.mark.parametrize("name", LAYOUT_ROWS)
def test_named_layouts_have_their_count_and_symmetry(name):
    positions = layout_positions(name)
    assert len(positions) == int(name.partition("-")[2])
    assert {(x, y) for x, y in positions} == {(-y, x) for x, y in positions}


@pytest.mark.parametrize(
    "text",
    [
        "0,1,0\n2,3,4\n0,5,0",
        ";1;\r\n2;3;4\r\n;5;",
        "0 1 0\n1 1 1\n0 1 0",
        "-1,0,-1\n1,2,3\n-1,4,-1",
        "number;X;Y\n1;0;-1,0\n2;-1;0\n3;0;0\n4;1;0\n5;0;1",
        "0,,-1\n-1,,0\n0,,0\n1,,0\n0,,1",
        "0 -1\n-1 0\n0 0\n1 0\n0 1",
    ],
)
def test_a_users_map_in_any_form(load, tmp_path, text):
    (tmp_path / "map.csv").write_bytes(text.encode("utf-16"))
    bench = load(OPTICS + '[mirror]\ndriver = "sim"\nlayout_file = "map.csv"')
    assert layout_positions(bench.mirror.layout).tolist() == [[0, -1], [-1, 0], [0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize("first", [0, 1])
def test_a_layouts_rows_go_by_their_numbers(load, tmp_path, first):
    positions = layout_positions("alpao-69")
    lines = sorted(f"{number},{x},{y}" for number, (x, y) in enumerate(positions, start=first))
    (tmp_path / "map.csv").write_text("\n".join(["actuator,x,y", *lines]), encoding="utf-8")
    assert np.array_equal(
        load(OPTICS + '[mirror]\ndriver = "sim"\nlayout_file = "map.csv"').mirror.layout, positions
    )


def test_the_example_of_every_simulation_key_is_complete_and_at_the_defaults():
    path = Path(__file__).parents[2] / "examples" / "benches" / "simulation-keys.toml"
    simulation, text = load_bench(path).simulation, path.read_text(encoding="utf-8")
    assert vars(simulation) == vars(type(simulation)())
    keys = (vars(simulation).keys() - {"faults"}) | vars(ScheduledFault("dead_camera")).keys()
    assert [name for name in keys if f"{name.removesuffix('_m')} = " not in text] == []


def test_a_layout_may_name_its_unit(load, tmp_path):
    text = OPTICS + '[mirror]\ndriver = "sim"\nlayout_file = "map.csv"'
    for header in ("n,y,x\n-,-,-", "n,y,x\n-,pitches,pitches", "n,y (pitch),x (pitch)"):
        (tmp_path / "map.csv").write_text(f"{header}\n1,0,0\n2,0,1\n3,1,0\n", encoding="utf-8")
        assert load(text).mirror.layout.tolist() == [[0, 0], [1, 0], [0, 1]]
    (tmp_path / "map.csv").write_text("x,y\nmm,mm\n0,0\n1.5,0\n0,1.5", encoding="utf-8")
    assert load(text).mirror.layout.tolist() == [[0, 0], [1, 0], [0, 1]]
    (tmp_path / "map.csv").write_text("x,y\n0,0\n,1", encoding="utf-8")
    with pytest.raises(InputError, match="no x in row 2"):
        load(text)


def test_a_mistyped_name_lists_the_built_in_benches():
    with pytest.raises(InputError, match=r"cannot read ordnary.* sim, demo, ordinary, folded"):
        load_bench("ordnary")


def test_a_map_gives_the_order_and_must_be_complete(load, tmp_path):
    text = OPTICS + '[mirror]\ndriver = "sim"\nlayout_file = "map.csv"'
    (tmp_path / "map.csv").write_text("3,1,2\n", encoding="utf-8")
    assert load(text).mirror.layout[:, 0].tolist() == [0, 1, -1]
    (tmp_path / "map.csv").write_text("4,1,2\n", encoding="utf-8")
    with pytest.raises(InputError, match="each number from 1 to 3 once"):
        load(text)


def test_the_stricter_limit_wins():
    ours, theirs = MirrorLimits(0.8, max_sum=30), MirrorLimits(max_step=0.1, max_sum=24)
    assert ours.within(theirs) == theirs.within(ours) == MirrorLimits(0.8, 0.1, max_sum=24)
    assert ours.within(None) == ours
