"""The kernel that settles common problems agrees with the stages, and leaves them all the others."""

from functools import reduce

import pytest
import torch
from emulated import DEVICE, emulated_device
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.noise import NOISES
from torchl1l2.recovery.policy import DEFAULT_POLICY
from torchl1l2.recovery.priors import spikes


@pytest.fixture
def verdicts(monkeypatch):
    """For each call of the kernel, its answers and which of them hold."""
    seen, settled = [], spikes.settled

    def spy(*arguments):
        answer, is_open = settled(*arguments)
        seen.append((answer.x.clone(), torch.ones_like(answer.exact) if is_open is None else ~is_open))
        return answer, is_open

    monkeypatch.setattr(spikes, "settled", spy)
    return seen


def spikes_in_noise(dtype=torch.float64, noise=0.01, count=60, nonnegative=False):
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(80, 200, dtype=dtype, generator=generator) / 80**0.5
    x = tl.problems.sparse_signals(200, 6, batch=count).sign().to(dtype)
    x = x.abs() if nonnegative else x
    return A, x @ A.T + noise * torch.randn(count, 80, dtype=dtype, generator=generator), x


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        ({}, {}),
        ({}, {"noise": 0.01}),
        ({"noise": 0.0}, {}),
        ({"noise": 0.0, "dtype": torch.float32}, {}),
        ({"dtype": torch.float32}, {}),
        ({"dtype": torch.complex128}, {}),
        ({"dtype": torch.complex128}, {"real": True, "noise": 0.01}),
        ({"nonnegative": True}, {"nonnegative": True}),
    ],
    ids=str,
)
def test_it_gives_the_answers_of_the_stages(problem, options, verdicts, monkeypatch):
    A, b, _ = spikes_in_noise(**problem)
    found = tl.recover(A, 1e3 * b, **options | {"noise": options.get("noise") and 1e3 * options["noise"]})
    assert verdicts[0][1].sum() >= 57
    monkeypatch.setattr(spikes, "may_settle", lambda *_: False)
    staged = tl.recover(A, b, **options)
    for name in ("x", "residual_norm", "noise"):
        assert_close(getattr(found, name) / 1e3, getattr(staged, name), rtol=1e-4, atol=1e-5)
    for name in ("exact", "status", "method", "noise_model"):
        assert getattr(found, name).equal(getattr(staged, name))


FAULTS = {
    "drift": lambda b, draws: torch.linspace(-1, 1, 80) ** 3,
    "outlier": lambda b, draws: 6.0 * (torch.arange(80) == 17),
    "hum": lambda b, draws: (1.3 * torch.arange(80)).sin(),
    "gain": lambda b, draws: 5 * b * b.abs() * draws,
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("fault", FAULTS)
def test_it_settles_just_the_residuals_that_no_kind_of_noise_claims(fault, dtype, verdicts):
    A, b, _ = spikes_in_noise(dtype)
    draws = torch.randn(b.shape, generator=torch.Generator().manual_seed(1))
    b = b + torch.linspace(0, 0.03, len(b))[:, None] * FAULTS[fault](b, draws)
    tl.recover(A, b, effort=0)
    x, holds = verdicts[0]
    evidence = reduce(torch.fmax, (kind.evidence(b - x @ A.T, x @ A.T) for kind in NOISES.values()))
    is_white = evidence < DEFAULT_POLICY.fault_evidence
    assert 5 < is_white.sum() < 55
    assert not (holds & ~is_white).any()
    assert (is_white & ~holds).sum() <= 2


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
@pytest.mark.parametrize("noise", [0.001, 0.1])
def test_a_wrong_noise_level_is_left_to_the_stages(noise, verdicts):
    tl.recover(*spikes_in_noise(count=10)[:2], noise=noise, effort=0)
    assert not verdicts[0][1].any()


def test_faint_entries_beneath_a_few_strong_ones_are_not_taken_for_noise(verdicts):
    A, _, _ = tl.problems.gaussian(200, 300, 1)
    x = tl.problems.sparse_signals(300, 5, batch=20).sign()
    x = x + 1e-3 * tl.problems.sparse_signals(300, 100, batch=20, seed=1).sign()
    tl.recover(A, x @ A.T, effort=0)
    found, holds = verdicts[0]
    assert not (holds & ((found - x).norm(dim=-1, keepdim=True) > 1e-9)).any()


def test_a_small_batch_on_a_device_takes_a_few_operations():
    A, b, x = spikes_in_noise(torch.float32)
    b[0] = A @ torch.arange(1, 201).reciprocal()  # not settled, but too few to go back to the device
    with emulated_device() as device:
        found = tl.recover(A.to(DEVICE), b.to(DEVICE)).x
        assert found.device.type == DEVICE.type
        found = found.cpu()
    assert device.launches <= 50
    assert not device.faults
    assert (found - x)[1:].norm() < 0.02 * x.norm()


def test_a_hard_problem_on_a_device_is_searched_on_the_host():
    A, b, _ = (part.float() for part in tl.problems.gaussian(40, 200, 18, seed=1))
    with emulated_device() as device:
        tl.recover(A.to(DEVICE), b.to(DEVICE), engine="torch", effort=50)
    assert 1000 < device.launches <= 10_000
