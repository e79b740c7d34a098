"""Signals and devices in sharded recovery, on one process."""

import signal

import pytest
import torch
from emulated import DEVICE, emulated_device
from torchl1l2.train import _shards, recover_in_shards

import torchl1l2 as tl


@pytest.fixture(autouse=True)
def _handlers_are_put_back():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore Ctrl-C
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def stopping_at_row_4(number):
    def solver(batch):
        if batch[0] == 4:
            assert callable(signal.getsignal(number))
            signal.raise_signal(number)
        return -batch

    return lambda: recover_in_shards(solver, torch.arange(8.0)[:, None], batch_size=2, accelerator="cpu")


def test_sigterm_ends_sharded_recovery_with_what_is_done():
    with pytest.raises(SystemExit) as stop:
        stopping_at_row_4(signal.SIGTERM)()
    assert stop.value.code == 143
    assert {row: x.flatten().tolist() for row, x in stop.value.args[1].items()} == {0: [0, -1], 2: [-2, -3]}


def test_ctrl_c_in_sharded_recovery_stays_a_keyboard_interrupt():
    with pytest.raises(KeyboardInterrupt):
        stopping_at_row_4(signal.SIGINT)()


def test_sharded_recovery_leaves_the_programs_own_handler_in_charge():
    seen = []
    before = signal.signal(signal.SIGTERM, lambda number, frame: seen.append(number))
    try:
        assert len(stopping_at_row_4(signal.SIGTERM)()) == 8
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [signal.SIGTERM]


def test_a_layer_without_parameters_goes_back_to_its_device():
    with emulated_device():
        layer = tl.L1L2Layer(torch.eye(2), 0.1, engine="torch").to(DEVICE)
        assert not list(layer.parameters())
        recover_in_shards(layer, torch.ones(1, 2), accelerator="cpu")
        assert {buffer.device.type for buffer in layer.buffers()} == {DEVICE.type}


@pytest.mark.parametrize(("dtype", "expected"), [(torch.float32, "auto"), (torch.float64, "cpu")])
def test_sharded_recovery_keeps_double_precision_off_mps(dtype, expected, monkeypatch):
    def refuse(accelerator, *_, **__):
        raise LookupError(accelerator)

    monkeypatch.setattr(_shards.MPSAccelerator, "is_available", lambda: True)
    monkeypatch.setattr(_shards, "make_trainer", refuse)
    with pytest.raises(LookupError, match=expected):
        recover_in_shards(torch.neg, torch.ones(1, 2, dtype=dtype))
