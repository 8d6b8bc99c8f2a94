import os
import signal
import subprocess
import sys

import pytest

import sparse_gears as sg

pytestmark = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")

P = sg.gallery.hub_graph(500, 2)
SOLVE = """
import os, resource, signal, sys, numpy as np, sparse_gears as sg
steps = []
def callback(step):
    steps.append(step)
    if len(steps) == 4:
        {mishap}
def half_written(file, **_):
    file.write(b"PK" * 1000), file.flush(), os.kill(os.getpid(), signal.SIGKILL)
saving = dict(checkpoint=sys.argv[1], checkpoint_interval={interval})
result = sg.nearest(sg.gallery.hub_graph(500, 2), 4, n_starts=1, callback=callback, **saving)
print(result.converged)
"""


def solve_with(mishap, path, interval=0):
    script = SOLVE.format(mishap=mishap, interval=interval)
    return subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, timeout=200)


def assert_resumes(path):
    steps = []
    result = sg.nearest(P, 4, n_starts=1, checkpoint=path, callback=steps.append)
    assert steps[0].iteration > 1
    assert result.converged
    assert result.distance == pytest.approx(sg.nearest(P, 4, n_starts=1).distance, rel=1e-7)
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("mishap", "interval", "status"),
    [
        ("os.kill(os.getpid(), signal.SIGKILL)", 0, -signal.SIGKILL),
        ("np.savez = half_written", 0, -signal.SIGKILL),
        ("os.kill(os.getpid(), signal.SIGTERM)", 1e6, -signal.SIGTERM),
        ("signal.default_int_handler(2, None)", 1e6, 0),
    ],
)
def test_a_killed_process_resumes_to_the_same_distance(mishap, interval, status, tmp_path):
    assert solve_with(mishap, tmp_path / "state", interval).returncode == status
    assert_resumes(tmp_path / "state")


def test_a_full_disk_leaves_the_earlier_checkpoint_whole_and_the_solve_running(tmp_path):
    run = solve_with("resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))", tmp_path / "state")
    assert run.stdout.strip() == "True"
    assert "an earlier checkpoint there is unchanged" in run.stderr
    assert_resumes(tmp_path / "state")


@pytest.mark.parametrize("stop_at", [30, 200])
def test_a_search_over_many_starts_goes_on_counting_them(stop_at, tmp_path):
    problem, steps = sg.gallery.random_skew(8, 2, rng=2), []
    keywords = {"n_starts": 6, "checkpoint": tmp_path / "state"}
    stopped = sg.nearest(problem, 6, callback=lambda s: steps.append(s) or len(steps) == stop_at, **keywords)
    resumed = sg.nearest(problem, 6, **keywords)
    assert resumed.distance <= stopped.distance
    assert (resumed.starts, resumed.converged) == (6, True)


def test_a_named_method_refuses_the_checkpoint_of_another_and_auto_keeps_its_answer(tmp_path):
    problem, path = sg.gallery.random_skew(8, 2), tmp_path / "state"
    saved = sg.nearest(problem, 6, method="newton", checkpoint=path)
    with pytest.raises(sg.InputError, match="it holds the work of"):
        sg.nearest(problem, 6, method="gears", checkpoint=path)
    assert sg.nearest(problem, 6, checkpoint=path, time_limit=0).distance <= saved.distance * (1 + 1e-9)


def test_a_checkpoint_resumes_on_another_back_end(tmp_path):
    (folder := tmp_path / "only").mkdir()
    sg.nearest(sg.to_disk(P, tmp_path / "store"), 4, n_starts=1, max_iter=3, checkpoint=folder / "state")
    assert_resumes(folder / "state")


def test_a_checkpoint_of_another_solve_is_refused_and_kept(tmp_path):
    path, notes = tmp_path / "state", tmp_path / "notes.txt"
    sg.nearest(P, 4, max_iter=2, checkpoint=path)
    content = path.read_bytes()
    notes.write_text("mine")
    for problem, rank, where, cause in [
        (P, 6, path, "its rank is 4, not 6"),
        (P[::-1], 4, path, "another input"),
        ([2 * c for c in P], 4, path, "another input"),
        (P, 4, notes, "not a checkpoint"),
        (P, 4, tmp_path / "missing/state", "does not exist"),
    ]:
        with pytest.raises(sg.InputError, match=cause):
            sg.nearest(problem, rank, checkpoint=where)
    assert (path.read_bytes(), notes.read_text()) == (content, "mine")
