import json
import subprocess
import sys
from pathlib import Path

import pytest

import l2qp
from l2qp.cli import main
from tests.reference import infeasible, planted, unbounded

SAMPLE = Path(__file__).parent / "data" / "sample.qps"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_command(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run_command


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "l2qp", "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "evaluate" in done.stdout
    assert "argparse" in imported and not imported & {"torch", "numba", "cvxpy"}


def test_solve_prints_a_log_and_writes_the_solution(run):
    code, out, _ = run("solve", SAMPLE, "-o", "out.json")
    assert code == 0 and "status:     optimal" in out and "objective:  9.125" in out
    assert json.loads(Path("out.json").read_text())["x"] == pytest.approx([2, 0.5, 1, 0.5, -0.5, -1])


@pytest.mark.parametrize(
    ("qp", "flags", "code"),
    [
        (infeasible(0), [], 3),
        (unbounded(0), [], 4),
        (planted(0)[0], ["--time-limit", "0"], 5),
        (planted(0)[0], ["--max-iter", "1", "--no-polish"], 6),
    ],
)
def test_the_exit_code_tells_the_status_and_the_json_is_strict(qp, flags, code, run):
    l2qp.write(qp, "p.qps")
    returned, out, _ = run("solve", "p.qps", "--json", *flags)
    assert returned == code == l2qp.cli.EXIT_CODES[json.loads(out, parse_constant=pytest.fail)["status"]]


def test_a_bad_file_does_not_stop_the_others(run):
    code, out, err = run("solve", "absent.qps", SAMPLE, "--json", "-o", "solutions")
    first, second = map(json.loads, out.splitlines())
    assert code == 2 and "absent.qps" in err and "error" in first and second["status"] == "optimal"
    assert [path.name for path in Path("solutions").iterdir()] == ["sample.qps.json"]


def test_an_input_is_never_overwritten(run):
    Path("p.qps").write_text(SAMPLE.read_text())
    for command in (["solve"], ["train", "--perturb"]):
        code, _, err = run(*command, "p.qps", "-o", "./p.qps")
        assert code == 2 and "overwrite" in err and Path("p.qps").read_text() == SAMPLE.read_text()


def test_train_on_a_folder_then_evaluate_and_solve(run):
    Path("seen").mkdir()
    for k, qp in enumerate(l2qp.families.portfolio(60, 4, count=12)):
        l2qp.write(qp, f"seen/{k}.npz" if k else "unseen.npz")
    Path("seen/notes.txt").write_text("not a problem")
    assert run("train", "seen", "-o", "model", "--steps", "6")[0] == 0
    code, out, _ = run("evaluate", "model", "unseen.npz", "--json")
    assert code == 0 and json.loads(out)["with_model"]["solved"] == 1
    assert json.loads(run("solve", "unseen.npz", "--model", "model", "--json")[1])["start"] == "model"


def test_one_problem_needs_perturb(run):
    code, _, err = run("train", SAMPLE, "-o", "model")
    assert code == 2 and "add --perturb" in err
    assert run("train", SAMPLE, "-o", "model", "--perturb", "--steps", "2")[0] == 0
    assert l2qp.load_model("model").specialized
