"""What `recover` spends, in counts rather than seconds."""

import pytest
import torch
from reference import oracle_error

import torchl1l2 as tl
from benchmarks._launches import Launches


@pytest.mark.parametrize("engine", ["numba", "torch"])
def test_a_global_hook_sees_the_steps(engine):
    A, b, _ = tl.problems.gaussian(30, 60, 25, noise=0.1)
    seen = []
    with torch.nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(type(module))):
        tl.recover(A, b, engine=engine, effort=0)
    assert seen.count(tl.PPGAStep) >= 4


@pytest.mark.parametrize("sparsity", [25, 60])
def test_launches_and_waits_on_a_noisy_problem(sparsity):
    A, b, x = tl.problems.gaussian(250, 500, sparsity, noise=0.01)
    with Launches() as count:
        found = tl.recover(A, b, engine="torch").x
    assert count.launches <= 8000
    assert count.waits <= 36
    assert (found - x).norm() < 2 * oracle_error(A, b, x)
