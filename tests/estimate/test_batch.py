import csv
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from aosense import Estimator, InputError
from aosense.batch import workers
from aosense.batch.job import Job, Task
from aosense.batch.sources import Source, find_stacks
from aosense.batch.workers import run_locally
from aosense.io.results import read_result
from aosense.io.stacks import read_stack
from tests.io.forms import FRAMES, save

NAMES = ["night/s1.fits", "night/s2.fits", "night/s9.fits", "night/s10.fits"]


def rows(path="t.csv"):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def night(save_stack, case):
    """Four stacks: the second is cut short, and the last is mirrored in x, which flips Z8."""
    paths = [save_stack(name) for name in NAMES]
    paths[1].write_bytes(paths[1].read_bytes()[:9000])
    save_stack(NAMES[3], case[0][:, :, ::-1])
    return case[1][8]


def assert_night(ran, coma_nm):
    assert ran.status == 2 and "s2.fits: it is truncated" in ran.err
    table = rows()
    assert [Path(row["file"]).as_posix() for row in table] == NAMES
    assert [row["status"] for row in table] == ["ok", "error", "ok", "ok"]
    assert "truncated" in table[1]["message"]
    found = [float(row["z8_nm"]) for row in table if row["status"] == "ok"]
    assert found == pytest.approx([coma_nm, coma_nm, -coma_nm], abs=0.5)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_bad_file_does_not_stop_the_rest(estimate, night, jobs):
    ran = estimate("night --csv t.csv --out results --json --jobs", jobs)
    assert_night(ran, night)
    assert [entry["status"] for entry in ran.json["results"]] == ["ok", "error", "ok", "ok"]
    assert read_result("results/s10.wavefront.fits").zernike_nm[8] == pytest.approx(-night, abs=0.5)


def test_a_batch_through_the_service(estimate, night, service):
    assert_night(estimate("night --csv t.csv --service", service.address), night)


def test_a_batch_on_a_dask_cluster(estimate, night):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs=http, **options
    ) as cluster:
        assert_night(estimate("night --csv t.csv --scheduler", cluster.scheduler_address), night)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 4


def test_without_dask_the_extra_is_named(estimate, night, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    ran = estimate("night --scheduler tcp://127.0.0.1:0")
    assert ran.status == 2 and "pip install distributed" in ran.err


def test_an_interrupted_run_resumes_where_it_stopped(estimate, night, save_stack, monkeypatch):
    solve, calls = Estimator.estimate, []

    def interrupted_second_time(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(Estimator, "estimate", interrupted_second_time)
    command = "night --csv t.csv --out night"
    assert estimate(command).status == 130
    first = rows()[0]
    with Path("t.csv").open("a", encoding="utf-8") as file:
        file.write("night/s9.fits,ok,1")
    assert "--resume" in estimate(command).err
    assert "other settings" in estimate(command, "--resume --gain 2").err
    assert_night(estimate(command, "--resume"), night)
    assert rows()[0] == first and len(calls) == 4

    # The mended file and the changed one are done again.
    save_stack(NAMES[1])
    save_stack(NAMES[3])
    ran = estimate(command, "--resume --json")
    assert (ran.status, ran.json["skipped"], len(calls)) == (0, 2, 6)
    assert [float(row["z8_nm"]) for row in rows()] == pytest.approx([night] * 4, abs=0.5)


def test_another_table_is_not_taken_over(estimate, night):
    Path("t.csv").write_bytes(b"sample,mass\n1,2\n")
    assert "cannot resume" in estimate("night --csv t.csv --resume").err
    assert Path("t.csv").read_bytes() == b"sample,mass\n1,2\n"


def test_a_file_name_is_never_a_formula(estimate, save_stack):
    for name in ("=1+1.fits", "@a.fits", "+b;=c.fits"):
        save_stack(name)
    assert estimate("*.fits --csv t.csv").status == 0
    assert sorted(row["file"] for row in rows()) == ["'+b;'=c.fits", "'=1+1.fits", "'@a.fits"]
    assert estimate("*.fits --csv t.csv --resume --json").json["skipped"] == 3


@pytest.mark.parametrize(("arguments", "cause"), [("--method none", "method"), ("--out a.fits", "folder")])
def test_a_fault_of_the_whole_batch_is_said_once(estimate, night, arguments, cause):
    ran = estimate("night", arguments)
    assert (ran.status, ran.err.count("\n")) == (2, 1) and cause in ran.err


def test_which_paths_are_one_stack(tmp_path):
    def found(*paths, grouping=None):
        sources, is_batch = find_stacks(paths, read_stack, grouping)
        return [len(source.paths) for source in sources], is_batch

    frames, others = save("png frames", tmp_path), save("fits frames", tmp_path)
    assert found(frames) == found(*frames.glob("z*")) == ([3], False)
    assert found(frames, others) == found(tmp_path) == ([3, 3], True)
    assert found(frames, grouping="each") == ([1, 1, 1], True)
    cube = save("plain.npy", tmp_path)
    assert found(cube) == ([1], False)
    assert found(tmp_path) == ([1], True)
    np.save(tmp_path / "a dark.npy", FRAMES[0])
    assert found(tmp_path) == found(tmp_path / "none.fits", cube) == ([1, 1], True)
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="no image files"):
        found(tmp_path / "empty")


class DiesOnOneStack:
    """Stands for a decoder that crashes, or a stack that exhausts the memory."""

    def attempt(self, task):
        if task.source.name == "fatal":
            os._exit(9)
        return {"status": "ok"}


def test_a_stack_that_kills_its_worker_is_the_only_one_lost():
    tasks = [Task(Source(name, ())) for name in ("a", "fatal", "b")]
    outcomes = dict(run_locally(DiesOnOneStack(), tasks, jobs=2))
    assert [outcomes[place]["status"] for place in range(3)] == ["ok", "error", "ok"]


def test_a_bug_on_one_stack_is_that_stack_s_error(save_stack):
    path = save_stack("a.fits")
    document = Job(solve=lambda *_: 1 / 0).attempt(Task(Source("a.fits", (path,))))
    assert document["error"] == {"code": "internal", "message": "ZeroDivisionError: division by zero"}


def test_a_wildcard_passes_over_the_results_of_an_earlier_run(estimate, save_stack):
    save_stack("night/a.fits"), save_stack("night/b.fits")
    command = "night/**/*.fits --out night/results --csv t.csv --resume --json"
    assert len(estimate(command).json["results"]) == 2
    assert estimate(command).json == {"results": [], "failed": 0, "skipped": 2}


def test_windows_gets_no_more_processes_than_it_can_wait_for(monkeypatch):
    sizes = []

    def run_pool(job, tasks, waiting, size):
        sizes.append(size)
        waiting.clear()
        yield from ()
        return []

    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(workers, "_run_pool", run_pool)
    list(run_locally(Job(), [Task(Source("a", ()))] * 100, 64))
    assert sizes == [61]


def test_a_table_that_a_spreadsheet_locks_does_not_end_the_run(estimate, night, monkeypatch):
    plain_open, found_at_each_row = Path.open, []

    def open_unless_locked(path, mode="r", *arguments, **options):
        if mode == "a":
            found_at_each_row.append(len(rows()))
            if len(found_at_each_row) <= 2:
                raise PermissionError(13, "Permission denied")
        return plain_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_unless_locked)
    ran = estimate("night --csv t.csv")
    assert_night(ran, night)
    assert found_at_each_row == [0, 0, 0, 3] and ran.err.count("is locked") == 1
