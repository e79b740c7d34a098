"""`torchl1l2 train`, as a user runs it."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from torchl1l2.train import main

import torchl1l2 as tl

pytestmark = pytest.mark.slow

QUICK = ["experiment=quick", "model.layers=2", "trainer.accelerator=cpu"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def schedule(folder):
    return tl.LearnedPPGA.load(Path(folder, "model.pt")).schedule.state_dict()


def test_a_run_learns_and_leaves_its_records(capsys):
    main([*QUICK, "trainer.steps=40", "output=run"])
    assert "40/40" in capsys.readouterr().err
    trained = tl.LearnedPPGA.load("run/model.pt")
    A, x = trained.A.matrix, tl.problems.sparse_signals(40, 4, batch=500).float()
    assert (trained(x @ A.T) - x).norm() < 0.95 * (tl.LearnedPPGA(A, 2)(x @ A.T) - x).norm()
    curves = json.loads(Path("run/results.json").read_text())["nmse_db_per_layer"]
    assert curves["Learned PPGA"][1] < curves["Classical PPGA"][1] < 0
    assert Path("run/nmse.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(Path("run/logs/version_0/metrics.csv").read_text().splitlines()))
    assert [row["step"] for row in rows if row["val/nmse_db"]] == ["9", "19", "29", "39"]
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 40


@pytest.mark.parametrize("name", ["model.pt", "learned_A.npy", "results.json", "nmse.png", "config.yaml"])
def test_a_new_run_replaces_no_file_that_it_finds(name, capsys):
    Path("run").mkdir()
    Path("run", name).write_text("mine: 1")
    with pytest.raises(SystemExit, match="2"):
        main([*QUICK, "trainer.steps=1", "output=run"])
    assert name in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in Path("run").iterdir()] == [(name, "mine: 1")]


def test_without_its_checkpoint_a_run_starts_again_only_if_it_has_no_results(capsys):
    main([*QUICK, "trainer.steps=2", "output=run"])
    trained = Path("run/model.pt").read_bytes()
    Path("run/last.ckpt").unlink()
    with pytest.raises(SystemExit, match="2"):
        main(["resume=run", "trainer.steps=1"])
    assert "model.pt" in capsys.readouterr().err
    assert Path("run/model.pt").read_bytes() == trained
    for name in ("model.pt", "results.json", "nmse.png"):
        Path("run", name).unlink()
    main([*QUICK, "trainer.steps=1", "output=run"])
    assert "after 1 steps" in capsys.readouterr().out


def test_multirun_on_a_matrix_file():
    matrix = tl.problems.gaussian_matrix(10, 20).float()
    np.save("A.npy", matrix)
    small = ["trainer.steps=2", "model.layers=2", "data.test_size=8"]
    main(["-m", "model=adaptive,plain", "data=file", "data.path=A.npy", "output=sweep", *small])
    assert ["start" in schedule(f"sweep/{job}") for job in (0, 1)] == [False, True]
    assert torch.equal(tl.LearnedPPGA.load("sweep/1/model.pt").A.matrix, matrix)


def test_an_experiment_gives_way_to_a_matrix_file_and_a_resumed_run_keeps_that_matrix():
    matrix = tl.problems.gaussian_matrix(10, 20).float()
    np.save("A.npy", matrix)
    main([*QUICK, "data=file", "data.path=A.npy", "trainer.steps=1", "output=run"])
    before = json.loads(Path("run/results.json").read_text())
    np.save("A.npy", -matrix)
    main(["resume=run"])
    assert torch.equal(tl.LearnedPPGA.load("run/model.pt").A.matrix, matrix)
    assert json.loads(Path("run/results.json").read_text()) == before


def test_it_speaks_before_it_imports_torch():
    script = (
        "import sys; sys.modules['torch'] = sys.modules['lightning'] = None\n"
        "from torchl1l2.cli import main; main(['train'])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.startswith("Loading")
    assert "import of torch halted" in result.stderr


def test_loggers_are_chosen_but_a_run_folder_cannot_have_one_imported(monkeypatch, capsys):
    Path("own_logger.py").write_text(
        "from lightning.pytorch.loggers import CSVLogger\nclass Own(CSVLogger): pass"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    both = "trainer.logger=[{_target_:lightning.pytorch.loggers.CSVLogger,name:first},own_logger.Own]"
    main([*QUICK, "trainer.steps=1", both, "output=run"])
    assert {path.parts[1] for path in Path("run").rglob("metrics.csv")} == {"first", "logs"}
    del sys.modules["own_logger"]
    with pytest.raises(SystemExit, match="2"):
        main(["resume=run"])
    assert "give trainer.logger again" in capsys.readouterr().err
    main(["resume=run", "trainer.steps=2", "trainer.logger=null"])
    assert "own_logger" not in sys.modules
    assert len(list(Path("run").rglob("metrics.csv"))) == 2


def test_a_killed_run_resumes_to_the_same_model():
    settings = [*QUICK, "trainer.steps=45", "trainer.progress=false"]
    with subprocess.Popen([sys.executable, "-m", "torchl1l2.train", *settings, "output=killed"]) as process:
        while process.poll() is None and not Path("killed/last.ckpt").exists():
            time.sleep(0.005)
        process.kill()
    assert torch.load("killed/last.ckpt", weights_only=True)["global_step"] < 45
    main(["resume=killed"])
    main([*settings, "output=whole"])
    torch.testing.assert_close(schedule("killed"), schedule("whole"), atol=1e-4, rtol=0)


def test_a_finished_run_is_protected_and_can_be_extended(capsys):
    main([*QUICK, "trainer.steps=3", "output=run"])
    before = schedule("run")
    for arguments, message in [
        ([*QUICK, "output=run"], "already holds a run"),
        (["resume=run", "model.layers=5"], "leave out model.layers"),
        (["resume=run", "trainer.steps=2"], "at least the 3 already taken"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            main(arguments)
        assert message in capsys.readouterr().err
    main(["resume=run"])
    torch.testing.assert_close(schedule("run"), before)
    main(["resume=run", "trainer.steps=4"])
    assert "after 4 steps" in capsys.readouterr().out
    assert not torch.equal(schedule("run")["base"], before["base"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trainer.stpes=3", "no setting trainer.stpes; did you mean trainer.steps?"),
        ("+trainer.epochs=3", "trainer.epochs"),
        ("trainer.steps=many", "trainer.steps: Value 'many'"),
        ("trainer.steps", "should be key=value"),
        (".", "write data.signals=."),
        ("model.layers=1,2", "--multirun"),
        ("-m model.layers=2,0", "model.layers must be at least 1"),
        ("data=fourier", "the options are dct, file, gaussian"),
        ("data.density=1.5", "data.density must be above 0 and at most 1"),
        ("data.snr_db=[40,20]", "low end first"),
        ("data=file", "data.path must name a matrix file"),
        ("data=file data.path=missing.npy", "missing.npy"),
        ("data.path=A.npy", "need data=file"),
        ("data=file data.path=A.npy data.m=5", "data.m cannot be set with data=file"),
        ("data.oversampling=3", "data.oversampling needs data=dct"),
        ("trainer.logger=abacus", "trainer.logger: abacus: the options are"),
        ("trainer.logger=pathlib.Path", "no subclass of lightning.pytorch.loggers.Logger"),
        ("trainer.logger={_target_:csv,colour:red}", "unexpected keyword argument 'colour'"),
        ("trainer.logger={name:x}", "trainer.logger must be a name or"),
        ("model.without=[ration]", "got 'ration'"),
        ("trainer.accelerator=abacus", "trainer.accelerator"),
        ("resume=nowhere", "nowhere has no config.yaml"),
    ],
)
def test_a_mistake_gets_one_line_before_training(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    error = capsys.readouterr().err
    assert (stop.value.code, error.count("\n")) == (2, 1)
    assert message in error
    assert not list(Path().rglob("config.yaml"))


@pytest.mark.parametrize("name", ["pretrained_gaussian", "pretrained_dct", "snr20", "snr40"])
def test_every_experiment_trains(name):
    main([f"experiment={name}", "trainer.steps=1", "model.layers=1", "data.test_size=4", "output=run"])
    assert tl.LearnedPPGA.load("run/model.pt").A.shape == ((64, 1024) if "dct" in name else (250, 500))


def test_help_lists_groups_and_settings(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    text = capsys.readouterr().out
    assert "data: dct, file, gaussian" in text
    assert "learning_rate" in text
