"""DDP with two real processes on loopback."""

import os
import re
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch
from torchl1l2.train import LearnedPPGAModule, load_data, main, recover_in_shards

import torchl1l2 as tl

pytestmark = pytest.mark.slow

TRAINING = """
import os, sys, torch
from torchl1l2.train import _module, main

def record(self):
    torch.save((seen, self.network.schedule.state_dict()), f"{self.network.layers}_{self.global_rank}.pt")
    seen.clear()

seen = []
_module.UnrolledTraining.on_train_batch_start = lambda self, batch, index: seen.append(batch.x)
_module.UnrolledTraining.on_train_end = record
main(sys.argv[1:])
"""

SHARDS = """
import os, signal, time, numpy as np, torch, torchl1l2 as tl
from torchl1l2.train import recover_in_shards

A, b, sizes = torch.load("A.pt"), np.load("b.npy", mmap_mode="r"), []

def solve(batch):
    sizes.append(len(batch))
    return tl.solve(A, batch, 0.01, engine="torch")

options = dict(batch_size=3, devices=2, accelerator="cpu")
solution = recover_in_shards(solve, b, **options)
x = recover_in_shards(tl.LearnedPPGA(A, 2), b[:2], **options)  # leaves one process without work
results = None if solution is None else (solution.x, solution.status, x)
torch.save((sizes, results), f"{os.environ['LOCAL_RANK']}.pt")

def stopped(batch):
    # Each process finishes a batch. The second then hangs, and only the first is sent the signal.
    if batch[0] == 3:
        open("hanging", "w").close()
        time.sleep(60)
    if batch[0] == 2:
        while not os.path.exists("hanging"):
            time.sleep(0.01)
        signal.raise_signal(signal.SIGTERM)
    return batch

try:
    recover_in_shards(stopped, torch.arange(6.0)[:, None], **options | {"batch_size": 1})
except SystemExit as stop:
    torch.save(stop.args, f"stop_{os.environ['LOCAL_RANK']}.pt")

def second_stopped(batch):
    if batch[0] == 1:
        signal.raise_signal(signal.SIGTERM)
    return batch

try:
    recover_in_shards(second_stopped, torch.arange(2.0)[:, None], **options | {"batch_size": 1})
except SystemExit as stop:
    torch.save(stop.args, f"second_{os.environ['LOCAL_RANK']}.pt")
"""


def launch(folder, script, *arguments):
    (folder / "script.py").write_text(script)
    environment = {**os.environ, "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "script.py", *arguments]
    # The pipes close only once the second process, too, has ended.
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr


def test_each_job_of_a_multirun_trains_on_two_processes(tmp_path):
    settings = [
        "experiment=quick",
        "trainer=ddp",
        "trainer.accelerator=cpu",
        "trainer.steps=12",
        "output=sweep",
    ]
    launch(tmp_path, TRAINING, "-m", "model.layers=1,2", *settings)
    for job, layers in enumerate((1, 2)):
        (first_data, first), (second_data, second) = (
            torch.load(tmp_path / f"{layers}_{r}.pt") for r in (0, 1)
        )
        assert len(torch.cat(first_data + second_data).unique(dim=0)) == 2 * 12 * 16
        torch.testing.assert_close(first, second, atol=0, rtol=0)
        assert first["act"].any()  # it starts at 0
        stored = tl.LearnedPPGA.load(tmp_path / f"sweep/{job}/model.pt")
        torch.testing.assert_close(stored.schedule.state_dict(), first, atol=0, rtol=0)


def documented_torchrun(node, port):
    """The manual's command, with one process on each node."""
    manual = (Path(__file__).parents[2] / "docs/training.md").read_text("utf-8")
    command = re.search(r"^torchrun (.*?)\n```", manual, re.MULTILINE | re.DOTALL)[1].replace("\\\n", "")
    for written, ours in {
        "--nproc-per-node 4": "--nproc-per-node 1",
        "trainer.devices=4": "trainer.devices=1",
        "--node-rank 0": f"--node-rank {node}",
        "$FIRST_MACHINE": "127.0.0.1",
        "29500": str(port),
    }.items():
        assert written in command
        command = command.replace(written, ours)
    return [sys.executable, "-m", "torch.distributed.run", *shlex.split(command)]


def test_the_documented_torchrun_command_shares_own_signals_between_two_nodes(tmp_path):
    np.save(tmp_path / "X.npy", tl.problems.sparse_signals(16, 3, batch=40))
    settings = (
        "experiment=quick model.layers=2 trainer.accelerator=cpu trainer.steps=1 trainer.gradient_clip=0"
    )
    settings += (
        f" data.signals={tmp_path / 'X.npy'} data.operator={{_target_:FFT,mask:0.5}} model.prior=false"
    )
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    folders = [tmp_path / "first", tmp_path / "second"]  # as two machines, they share no working folder
    with ExitStack() as stack:
        nodes = []
        for node, folder in enumerate(folders):
            folder.mkdir()
            command = [*documented_torchrun(node, port), *settings.split()]
            nodes.append(stack.enter_context(subprocess.Popen(command, cwd=folder, env=environment)))
            stack.callback(nodes[-1].terminate)
        assert [process.wait(timeout=300) for process in nodes] == [0, 0]
    assert not list(folders[1].iterdir())

    # One step of Adam leaves a tenth of the gradient in its state: the mean over both nodes' shares.
    data = load_data(folders[0] / "my_run")
    module = LearnedPPGAModule(tl.LearnedPPGA(data.A, 2, real=True))
    module.log_dict = lambda *_, **__: None
    sum(module.training_step(data.training_batch(0, rank, 2)) / 2 for rank in (0, 1)).backward()
    checkpoint = torch.load(folders[0] / "my_run/last.ckpt", weights_only=True)
    moment = checkpoint["optimizer_states"][0]["state"][0]["exp_avg"]
    torch.testing.assert_close(10 * moment, next(module.parameters()).grad, rtol=1e-3, atol=1e-5)
    assert tl.LearnedPPGA.load(folders[0] / "my_run/model.pt").A.shape == (8, 16)


def test_settings_that_disagree_with_torchrun_are_refused(monkeypatch, capsys, tmp_path):
    for name, value in {"TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match="2"):
        main(["experiment=quick", f"output={tmp_path}"])
    assert "set trainer.num_nodes=2 trainer.devices=4" in capsys.readouterr().err


def test_shards_equal_one_process_in_order_and_stop_together(tmp_path):
    A, b, _ = tl.problems.gaussian(20, 40, 3, batch=7)
    torch.save(A, tmp_path / "A.pt")
    np.save(tmp_path / "b.npy", b)
    launch(tmp_path, SHARDS)
    (first_sizes, (x, status, learned)), (second_sizes, nothing) = (
        torch.load(tmp_path / f"{r}.pt") for r in (0, 1)
    )
    assert (first_sizes, second_sizes, nothing) == ([3, 1], [3], None)
    alone = tl.solve(A, b, 0.01, engine="torch")
    torch.testing.assert_close((x, status), (alone.x, alone.status))
    torch.testing.assert_close(learned, tl.LearnedPPGA(A, 2)(b[:2]))
    assert [torch.load(tmp_path / f"stop_{r}.pt") for r in (0, 1)] == [(143, {0: 0, 1: 1}), (0,)]
    assert [torch.load(tmp_path / f"second_{r}.pt") for r in (0, 1)] == [(143, {0: 0}), (0,)]


@pytest.mark.parametrize("problems", [0, 5])
def test_one_process_needs_no_launch(problems):
    b = torch.arange(2.0 * problems).reshape(problems, 2)
    assert torch.equal(recover_in_shards(torch.neg, b, batch_size=2, accelerator="cpu"), -b)


@pytest.mark.parametrize(
    ("solver", "b", "options", "error", "message"),
    [
        (None, torch.ones(2, 2), {}, TypeError, "solver must be callable"),
        (torch.neg, torch.ones(2), {}, ValueError, r"b must be an array of shape \(problems, m\)"),
        (torch.neg, torch.ones(2, 2), {"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        (len, torch.ones(2, 2), {}, TypeError, "solver must return a tensor"),
    ],
)
def test_bad_arguments(solver, b, options, error, message):
    with pytest.raises(error, match=message):
        recover_in_shards(solver, b, accelerator="cpu", **options)
