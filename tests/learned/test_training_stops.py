"""Signals, SLURM and a lack of memory, in training."""

import os
import shlex
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torchl1l2.train import _module, _run, main

import torchl1l2 as tl

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]

TINY = [
    "experiment=quick", "model.layers=1", "data.matrices=1", "trainer.accelerator=cpu",
    "trainer.steps=7", "trainer.validate_every=3", "trainer.progress=false",
]  # fmt: skip


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_run, "write_report", lambda *_: 0.0)  # slower than the training
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    # A shell's background jobs ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.fixture
def train(monkeypatch):
    """Returns the exit code and the steps begun. `signals` are raised in step `at`."""

    def run(arguments, signals=(), at=None):
        steps = []

        def begin(self, batch, index):
            steps.append(self.global_step)
            for number in signals if self.global_step == at else ():
                assert callable(signal.getsignal(number))  # or it would end the test run
                signal.raise_signal(number)

        monkeypatch.setattr(_module.UnrolledTraining, "on_train_batch_start", begin)
        try:
            main(arguments)
        except SystemExit as stop:
            return stop.code, steps
        return 0, steps

    return run


def schedule(folder):
    return tl.LearnedPPGA.load(Path(folder, "model.pt")).schedule.state_dict()


def test_a_stopped_run_resumes_as_told_to_the_same_model(train, capsys):
    def hint():
        return shlex.split(capsys.readouterr().err.splitlines()[-1])[2:]

    assert train([*TINY, "output='my run, 2'"], [signal.SIGTERM] * 2, at=0) == (143, [0])
    assert train(hint(), [signal.SIGINT], at=2) == (130, [1, 2])
    assert train(hint(), [signal.SIGINT] * 2, at=4) == (130, [3, 4])  # the second does not wait
    assert train(hint(), [signal.SIGTERM], at=6) == (143, [3, 4, 5, 6])
    assert train(hint()) == (0, [])
    train([*TINY, "output=whole"])
    torch.testing.assert_close(schedule("my run, 2"), schedule("whole"), atol=0, rtol=0)


def test_a_signal_ends_a_multirun(train, capsys):
    assert train(["-m", *TINY, "seed=1,2", "output=sweep"], [signal.SIGTERM], at=1) == (143, [0, 1])
    assert "1 later job of the multirun did not start" in capsys.readouterr().err


def test_under_slurm_only_the_requeued_job_continues_a_run(train, monkeypatch, tmp_path):
    scontrol = tmp_path / "scontrol"
    scontrol.write_text('#!/bin/sh\necho "$@" > asked\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    for name, value in {"JOB_ID": 7, "NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr("lightning.fabric.plugins.environments.slurm.rank_zero_warn", lambda *_, **__: None)

    assert train(TINY, [signal.SIGUSR1], at=3) == (128 + signal.SIGUSR1, [0, 1, 2, 3])
    assert Path("asked").read_text() == "requeue 7\n"
    folder = next(Path("outputs").iterdir()).rename("outputs/2020-01-01_00-00-00")
    shutil.copy(folder / "last.ckpt", "hpc_ckpt_1.ckpt")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    for job, other in [("8", []), ("7", ["seed=1"])]:
        monkeypatch.setenv("SLURM_JOB_ID", job)
        assert train([*TINY, *other], [signal.SIGTERM], at=0) == (143, [0])
        shutil.rmtree(max(Path("outputs").iterdir()))
    assert train(TINY) == (0, [4, 5, 6])
    assert (folder / "model.pt").exists()


@pytest.mark.parametrize("error", [MemoryError(), torch.OutOfMemoryError("CUDA out of memory.")])
def test_running_out_of_memory_gets_one_line(error, train, monkeypatch, capsys):
    def fail(*_):
        raise error

    monkeypatch.setattr(_module.UnrolledTraining, "trajectory", fail)
    assert train(TINY) == (1, [0])
    (line,) = capsys.readouterr().err.splitlines()
    assert "out of memory" in line
    assert "data.batch_size" in line


@pytest.mark.parametrize("setting", ["model=adaptive", "model=plain", "data=file"])
def test_training_sends_no_double_precision_to_the_device(setting, monkeypatch):
    def collect(self, loss, batch, index):
        modules = [self, *self.data._twins.values()]
        tensors = [tensor for module in modules for tensor in (*module.parameters(), *module.buffers())]
        dtypes.update(
            tensor.dtype for tensor in (*tensors, *batch[1:], *self.trainer.callback_metrics.values())
        )

    dtypes = set()
    monkeypatch.setattr(_module.UnrolledTraining, "on_train_batch_end", collect)
    np.save("A.npy", tl.problems.gaussian_matrix(10, 20).double())
    from_file = ["data.path=A.npy"] if setting == "data=file" else []
    main([*TINY, setting, *from_file])
    assert dtypes == {torch.float32}
