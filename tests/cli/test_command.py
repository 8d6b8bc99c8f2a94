import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from dense_truth import mirror_image, skew, sparse_polynomial

import sparse_gears as sg
from sparse_gears.cli import commands, main

P = sparse_polynomial(np.random.default_rng(0), "real", 12, 1)
RANK_TWO = (np.linalg.norm(skew(P)) ** 2 - 2 * np.linalg.norm(np.hstack(skew(P)), 2) ** 2) ** 0.5
COMMAND = [sys.executable, "-m", "sparse_gears"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for power, coefficient in enumerate(P):
        scipy.io.mmwrite(f"A{power}.mtx", coefficient)
    scipy.io.savemat("pencil.mat", {"A": P[0], "B": -P[1]})

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_summary_says_what_was_read_and_found(run):
    status, out, err = run("nearest A0.mtx A1.mtx --rank 2 --structure skew --bound")
    assert (status, err) == (0, "")
    for text in "power 1        A1.mtx", f"skew distance  {RANK_TWO:.6g}", "upper bound", "bracket":
        assert text in out


def test_check_names_what_is_at_fault_by_its_label(run, tmp_path):
    (tmp_path / "flows.csv").write_text(",u,T,p\nmass,1,0,2\nheat,0,1,0\nforce,2,0,4\n")
    status, out, err = run("check flows.csv --json")
    fields = json.loads(out)
    assert (status, err, fields["singular"], fields["rank"]) == (0, "", True, 2)
    assert (set(fields["equation_labels"]), set(fields["variable_labels"])) == ({"mass", "force"}, {"u", "p"})
    assert "force" in run("check flows.csv")[1]


def test_check_gives_the_margin_or_says_that_it_is_undecided(run):
    status, out, _ = run("check pencil.mat")
    assert status == 0
    assert f"margin         {sg.diagnose(P).margin:.3g}  (rigorous)" in out
    assert run("check pencil.mat --no-margin")[0] == 0
    status, out, _ = run("check pencil.mat --time-limit 0 --json")
    assert (status, json.loads(out)["singular"]) == (3, None)


def checked(run, line):
    status, out, err = run(f"check {line} --json")
    assert err == ""
    return status, json.loads(out)


@pytest.mark.parametrize(
    ("line", "rank"), [("K.txt --mirror", 2), ("--mirror K.txt", 2), ("K.txt --mirror false", 3)]
)
def test_check_mirrors_a_triangle_on_request(run, line, rank):
    Path("K.txt").write_text("1 1 1.5\n1 2 -1.5\n2 2 3\n2 3 -1.5\n3 3 1.5\n")
    status, _, err = run("check K.txt")
    assert (status, "--mirror" in err) == (2, True)
    assert checked(run, line)[1]["rank"] == rank


def test_convert_mirrors_a_skew_triangle(run):
    Path("G.txt").write_text("i j x\n1 2 1.5\n")
    assert run("convert G.txt --mirror skew -o store")[0] == 0
    assert sg.load("store")[0].toarray().tolist() == [[0, 1.5], [-1.5, 0]]


def test_check_takes_the_precision_and_the_residue_of_an_export(run):
    factor = np.random.default_rng(0).normal(size=(6, 5))
    np.savetxt("digits.txt", factor @ factor.T, "%.6g")
    status, fields = checked(run, "digits.txt")
    assert (status, fields["singular"], list(fields["doubts"])) == (3, None, ["digits"])
    status, fields = checked(run, "digits.txt --precision 1e-5")
    assert (status, fields["rank"]) == (0, 5)
    np.save("residue.npy", np.diag([1, 1e-17]))
    assert [checked(run, f"residue.npy {flag}")[1]["rank"] for flag in ("", "--zero-below 1e-14")] == [2, 1]


def test_check_finds_the_index(run):
    np.save("chain.npy", [np.eye(3), np.eye(3, k=1)])
    assert checked(run, "chain.npy")[1]["index"] is None
    status, fields = checked(run, "chain.npy --index")
    assert (status, fields["index"]) == (0, 3)


@pytest.mark.parametrize(("last", "singular"), [("4", True), ("5", False)])
def test_check_reads_a_rectangular_table_on_request(run, last, singular):
    Path("flows.csv").write_text(f",u,T,p\nmass,1,0,2\nforce,2,0,{last}\n")
    status, _, err = run("check flows.csv")
    assert (status, "--rectangular" in err) == (2, True)
    status, fields = checked(run, "flows.csv --rectangular")
    assert (status, fields["shape"], fields["singular"]) == (0, [2, 3], singular)
    assert ["T"] in fields["variable_group_labels"]


def test_check_says_what_it_tested_of_a_state_space_model_and_tests_the_system(run):
    A, B, C = (np.random.default_rng(0).normal(size=shape) for shape in ((4, 4), (4, 2), (1, 4)))
    parts = {"A": A, "B": B, "C": np.vstack([C, 2 * C])}
    scipy.io.savemat("plant.mat", parts | {"D": 0})
    scipy.io.savemat("named.mat", dict(zip("FGH", parts.values(), strict=True)))
    scipy.io.savemat("one_input.mat", parts | {"B": B[:, 0]})
    for name, matrix in parts.items():
        np.savetxt(f"{name}.txt", matrix)
    assert all(text in run("check plant.mat")[1] for text in ("A − λE", "--system"))
    assert "--system" not in run("check pencil.mat")[1]
    for files in "plant.mat", "named.mat --variables F,G,H", "A.txt B.txt C.txt":
        status, fields = checked(run, f"{files} --system")
        assert (status, fields["singular"], fields["rank"], fields["shape"]) == (0, True, 5, [6, 6])
        assert list(map(sorted, fields["equation_groups"])) == [[4, 5]]
    assert checked(run, "one_input.mat --system")[1]["shape"] == [6, 5]
    assert "C              plant.mat: C" in run("check plant.mat --system")[1]


def test_no_name_reaches_the_terminal_raw(run, capsys):
    name = "a\nverified\x1b[2J"
    np.savez(f"{name}.npz", **{name: np.eye(2)})
    np.savez("two.npz", **{name: np.eye(2), "B": np.eye(2)})
    for arguments in (
        ["check", f"{name}.npz"],
        ["check", name],
        ["check", "two.npz"],
        ["demo", name],
        ["convert", "A0.mtx", "-o", name],
    ):
        with suppress(SystemExit):
            main(arguments)
        shown = "".join(capsys.readouterr())
        assert "a\\nverified\\x1b[2J" in shown
        assert "\x1b" not in shown
    with pytest.raises(sg.InputError, match=r"a\\nverified"):
        sg.load(name + ".mtx")
    Path(name + ".txt").write_text("i j x\n1 1 1\n1 1 2\n")
    with pytest.warns(sg.InputWarning, match=r"a\\nverified"):
        sg.load(name + ".txt")


def test_json_is_alone_on_standard_output(run):
    status, out, err = run("nearest pencil.mat --rank 3 --structure skew --json --bound --progress")
    fields = json.loads(out)
    assert (status, fields["rank"], fields["converged"]) == (0, 2, True)
    assert fields["skew_distance"] == pytest.approx(RANK_TWO, rel=1e-6)
    assert fields["lower_bound"] <= fields["distance"]
    assert fields["gap"] < 1e-6
    assert "steps" in err


@pytest.mark.parametrize("output", ["out.npz", "out.mat"])
def test_save_verify_and_start_again(run, output):
    assert run(f"singular A0.mtx A1.mtx --structure skew -o {output} --plot steps.svg")[0] == 0
    assert sg.load_result(output).rank == 10
    assert os.path.getsize("steps.svg") > 1000
    assert run(f"verify A0.mtx A1.mtx {output}")[0] == 0
    shutil.copy("A0.mtx", "other.mtx")
    status, out, _ = run(f"verify A1.mtx other.mtx --result {output} --json")
    assert (status, json.loads(out)["ok"]) == (1, False)
    assert run(f"singular pencil.mat --structure skew --start {output}")[0] == 0


def test_the_general_question_with_weights_and_a_fixed_power(run):
    model = np.random.default_rng(0).normal(size=(3, 3, 3))
    np.save("model.npy", model)
    line = "singular model.npy --structure general --weights 1,5,2 --fixed 1 --n-starts 4 --bound"
    status, out, err = run(f"{line} --json -o out.mat")
    fields = json.loads(out)
    expected = sg.distance_to_singularity(
        model, structure="general", weights=[1, 5, 2], fixed=[1], n_starts=4
    )
    assert (status, err, fields["structure"], fields["weights"]) == (0, "", "general", [1, 0, 2])
    assert fields["lower_bound"] <= fields["distance"] == expected.distance
    assert fields["lower_bound"] == sg.lower_bound(
        model, 2, structure="general", weights=[1, 5, 2], fixed=[1]
    )
    assert run("verify model.npy out.mat")[0] == 0
    assert all(text in run(line)[1] for text in ("any singular polynomial", "1, fixed, 2", "0 in power 1"))
    status, _, err = run("singular model.npy --structure general --fixed 2")
    assert (status, "no singular polynomial can be reached" in err) == (2, True)


@pytest.mark.parametrize(
    ("flags", "posed"),
    [
        ("--structure general --pattern", {"structure": "general", "pattern": True}),
        ("--structure symmetric --weights entrywise", {"structure": "symmetric", "weights": "entrywise"}),
        ("--structure even --method kernel", {"structure": "even", "method": "kernel"}),
    ],
)
def test_structures_and_sparse_changes(run, flags, posed):
    model = np.random.default_rng(0).normal(size=(2, 3, 3))
    model += mirror_image(model, posed["structure"])
    np.save("model.npy", model)
    line = f"singular model.npy {flags} --max-kernel-degree 0 --bound -o out.npz --plot-change map.png --json"
    status, out, err = run(line)
    fields = json.loads(out)
    assert (status, err) == (0, "")
    assert fields["distance"] == sg.distance_to_singularity(model, max_kernel_degree=0, **posed).distance
    assert 0 < fields["lower_bound"] <= fields["distance"]
    assert run("verify model.npy out.npz")[0] == 0
    np.save("model.npy", 1.01 * model)
    assert run("verify model.npy out.npz")[0] in (1, 2)


@pytest.mark.parametrize(
    ("line", "structure"),
    [
        ("singular pencil.mat", "general"),
        ("singular skew.npy", "skew"),
        ("singular skew.npy --pattern --max-kernel-degree 0", "skew"),
        ("singular pencil.mat --structure skew", "skew"),
        ("singular pencil.mat --method gears-svd", "skew"),
        ("singular pencil.mat --solver lsqr", "skew"),
        ("nearest pencil.mat --rank 2", "general"),
        ("nearest pencil.mat --rank 2 --method paper", "skew"),
        ("nearest pencil.mat --rank 2 --structure skew", "skew"),
    ],
)
def test_the_structure_follows_the_input_unless_it_is_named(run, line, structure):
    np.save("skew.npy", skew(P)[:, :4, :4])
    _, out, err = run(f"{line} --max-iter 3 --n-starts 1 --bound --json")
    assert json.loads(out)["structure"] == structure
    assert "structure" not in err


def test_a_singular_pencil_that_is_not_skew_has_the_distance_zero(run):
    np.save("model.npy", [[[1, 2, 0], [0, 1, 1], [1, 3, 1]], [[1, 0, 0], [0, 1, 0], [1, 1, 0]]])
    status, out, err = run("singular model.npy --json")
    assert (status, err) == (0, "")
    assert json.loads(out)["distance"] < 1e-12


@pytest.mark.parametrize(
    "output", ["-o x.npz", "-o x.mat", "--checkpoint x", "--plot x.png", "--plot x.pdf", "--plot x.svg"]
)
def test_only_a_file_of_the_outputs_own_kind_is_replaced(run, output, tmp_path):
    line, path = f"nearest A0.mtx A1.mtx --rank 2 --method gears {output}", tmp_path / output.split()[1]
    assert [run(line)[0], run(line)[0]] == [0, 0]
    shutil.copy("pencil.mat", path)
    status, _, err = run(line)
    assert (status, "the file exists" in err) == (2, True)
    assert path.read_bytes() == (tmp_path / "pencil.mat").read_bytes()


def test_a_result_does_not_replace_a_checkpoint(run):
    assert run("nearest pencil.mat --rank 2 --method gears --checkpoint state.npz")[0] == 0
    assert "is no result" in run("nearest pencil.mat --rank 2 -o state.npz")[2]


def test_the_bracket_is_called_closed_or_given_in_plain_percent(run):
    assert "closed: the minimum is global" in run("nearest pencil.mat --rank 2 --structure skew --bound")[1]
    assert "(gap 100%)" in run("singular pencil.mat --variables A,A,B,B --bound --time-limit 0")[1]


def test_a_large_symmetric_part_does_not_close_the_bracket(run):
    np.save("model.npy", np.array(sg.gallery.random_skew(6, 2)) + 1e6 * np.eye(6))
    assert "closed" not in run("singular model.npy --structure skew --bound")[1]


def test_a_kernel_result_of_a_store_starts_newtons_method(run):
    assert run("convert A0.mtx A1.mtx -o store")[0] == 0
    assert run("singular store --structure general --method kernel -o out.npz")[0] == 0
    assert run("singular store --structure general --method newton --start out.npz")[0] == 0


def test_the_result_is_written_before_the_bound_is_sought_within_the_time_limit(run, monkeypatch):
    seen = []

    def bound_details(*arguments, **keywords):
        seen.append((os.path.exists("out.npz"), keywords["time_limit"], keywords["progress"]))
        return sg.bound_details(*arguments, **keywords)

    monkeypatch.setattr(commands, "bound_details", bound_details)
    assert (
        run("nearest pencil.mat --rank 2 --structure skew --bound --time-limit 400 --progress -o out.npz")[0]
        == 0
    )
    ((was_written, time_limit, progress),) = seen
    assert (was_written, progress) == (True, True)
    assert 100 <= time_limit < 400


def test_a_full_disk_keeps_the_figures_and_leaves_no_json_for_a_script(run, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    status, out, err = run("nearest pencil.mat --rank 2 --structure skew -o out.npz --json")
    assert (status, out) == (2, "")
    assert all(text in err for text in ("out.npz", "No space", '"skew_distance"'))
    status, out, _ = run("nearest pencil.mat --rank 2 --structure skew -o out.npz")
    assert (status, f"{RANK_TWO:.6g}" in out) == (2, True)


def test_the_change_is_drawn_and_nothing_is_lost_if_there_is_none(run):
    np.save("regular.npy", np.diag([3.0, 1, 2]))
    assert run("singular regular.npy --structure general --plot-change change.svg")[0] == 0
    with open("change.svg", encoding="utf-8") as picture:
        assert "largest entry: [1, 1] of power 0 (100%)" in picture.read()
    np.save("singular.npy", np.diag([3.0, 0, 2]))
    status, out, err = run("singular singular.npy --structure general --plot-change none.svg -o out.npz")
    assert (status, "the least distance" in out, "no change to draw" in err) == (2, True, True)
    assert sg.load_result("out.npz").distance == 0
    assert not os.path.exists("none.svg")


def test_curve(run):
    status, out, _ = run("curve pencil.mat --ranks 2:6,10 --structure skew --bound --plot curve.png --json")
    rows = json.loads(out)["results"]
    assert (status, [row["rank"] for row in rows]) == (0, [2, 4, 6, 10])
    assert all(row["lower_bound"] <= row["distance"] for row in rows)
    assert os.path.getsize("curve.png") > 1000
    assert f"{RANK_TWO:.6g}" in run("curve pencil.mat --ranks 2,4 --structure skew")[1]


def test_convert_and_solve_on_a_cluster(run, client):
    assert run("convert A0.mtx A1.mtx -o store")[0] == 0
    _, out, _ = run(f"nearest store --rank 2 --structure skew --json --scheduler {client.scheduler.address}")
    assert json.loads(out)["skew_distance"] == pytest.approx(RANK_TWO, rel=1e-6)


def test_a_rectangular_input_goes_through_every_command(run):
    A = np.random.default_rng(0).standard_normal((7, 12))
    scipy.io.mmwrite("wide.mtx", A)
    tails = [np.linalg.norm(np.linalg.svdvals(A)[rank:]) for rank in range(8)]
    assert "--rectangular" in run("nearest wide.mtx --rank 3")[2]
    assert "needs a square P" in run("nearest wide.mtx --rectangular --rank 2 --structure skew")[2]

    status, out, err = run("nearest wide.mtx --rectangular --rank 3 --weights 2 --bound --json -o S.npz")
    fields = json.loads(out)
    assert (status, err) == (0, "")
    assert [fields[key] for key in ("structure", "size", "column_count", "rank")] == ["general", 7, 12, 3]
    assert [fields["distance"], fields["lower_bound"]] == pytest.approx([2 * tails[3]] * 2)
    assert run("verify wide.mtx S.npz --rectangular")[0] == 0

    assert "7x12" in run("convert wide.mtx --rectangular -o store")[1]
    assert json.loads(run("singular store --json")[1])["distance"] == pytest.approx(tails[6])
    status, out, _ = run("curve store --ranks 1,5,9 --json --bound --plot curve.png")
    assert status == 0
    assert [row["distance"] for row in json.loads(out)["results"]] == pytest.approx([tails[1], tails[5], 0])


def test_demo(run):
    status, out, _ = run("demo --size 2000 --json")
    assert (status, json.loads(out)["size"]) == (0, 2000)


def test_a_cut_off_run_is_saved_and_has_its_own_status(run):
    status, out, err = run("singular pencil.mat --max-iter 2 --no-accelerate -o out.npz")
    assert (status, sg.load_result("out.npz").iterations) == (3, 2)
    assert "NOT converged" in out
    assert "warning: not converged" in err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nearest missing.mtx --rank 2", "missing.mtx"),
        ("nearest A0.mtx --rank -2", "not negative"),
        ("nearest A0.mtx --rank 2.5", "whole number"),
        ("nearest A0.mtx", "--rank"),
        ("nearest A0.mtx --rank 2 --tol 7", "tol must be"),
        ("nearest A0.mtx --rank 2 --memory-limit 1kB", "limit is 1 kB"),
        ("nearest pencil.mat --rank 2 -o ./pencil.mat", "that is an input"),
        ("nearest --rank 2 -o pencil.mat A1.mtx", "is no result"),
        ("nearest A0.mtx --rank 2 --structure even", "invalid choice"),
        ("nearest A0.mtx --rank 2 --weights entrywise", "sparse-gears singular"),
        ("nearest pencil.mat --rank 2 --checkpoint pencil.mat", "that is an input"),
        ("nearest pencil.mat --rank 2 -o x.npz --checkpoint x.npz", "that is the result"),
        ("nearest missing.mtx --rank 2 -o nowhere/out.npz", "nowhere"),
        ("nearest missing.mtx --rank 2 -o out.txt", ".npz or .mat"),
        ("nearest missing.mtx --rank 2 --plot out.doc", ".png"),
        ("singular missing.mtx --plot-change out.doc", ".png"),
        ("singular pencil.mat --plot x.png --plot-change x.png", "that is the plot"),
        ("check pencil.mat --system", "needs the matrices A, B, C"),
        ("check A0.mtx A1.mtx --system", "the files of A, B, C"),
        ("check A0.mtx --mirror=upper", "true, skew or false"),
        ("curve A0.mtx --ranks 9:2", "range"),
        ("singular A0.mtx --weights 1,x", "numbers with commas"),
        ("singular A0.mtx --fixed 1", "degree 0"),
        ("verify A0.mtx", "then the result"),
        ("verify A0.mtx A1.mtx", "not a result"),
        ("demo --size 1e12", "TB"),
    ],
)
def test_mistakes_get_a_message_and_change_nothing(run, line, cause, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(line + " --json")
    assert (status, out) == (2, "")
    assert cause in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_and_version_load_no_numerics():
    for flag, text in ("--help", "exit codes"), ("--version", sg.__version__):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *COMMAND[1:], flag], capture_output=True, text=True
        )
        assert text in done.stdout
        assert "numpy" not in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_best_answer(number, tmp_path):
    np.save(tmp_path / "P.npy", sg.gallery.random_skew(40, 2))
    line = (
        "singular P.npy --no-accelerate --tol 0 --json -o out.npz --checkpoint state --checkpoint-interval 1"
    )
    with subprocess.Popen([*COMMAND, *line.split()], cwd=tmp_path, stdout=subprocess.PIPE) as process:
        while not (tmp_path / "state").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(number)
        fields = json.loads(process.communicate(timeout=100)[0])
    assert (process.returncode, fields["converged"]) == (128 + number, False)
    assert sg.load_result(tmp_path / "out.npz").distance == fields["distance"]
