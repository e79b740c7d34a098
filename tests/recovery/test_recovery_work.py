"""What `recover` spends, in counts rather than seconds."""

import pytest
import torch
from posed import engines, pose
from reference import oracle_error

import torchl1l2 as tl
from benchmarks._launches import Launches
from torchl1l2.core.driver import run
from torchl1l2.recovery.stages import em_vamp, greedy_fit


@pytest.mark.parametrize("engine", ["numba", "torch"])
def test_a_global_hook_sees_the_steps(engine):
    A, b, _ = tl.problems.gaussian(30, 60, 25, noise=0.1)
    seen = []
    with torch.nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(type(module))):
        tl.recover(A, b, engine=engine, effort=0)
    # The Numba kernel takes over after the first step.
    assert seen.count(tl.PPGAStep) >= (4 if engine == "torch" else 1)


@pytest.mark.parametrize("sparsity", [25, 60])
def test_launches_and_waits_on_a_noisy_problem(sparsity):
    A, b, x = tl.problems.gaussian(250, 500, sparsity, noise=0.01)
    with Launches() as count:
        found = tl.recover(A, b, engine="torch").x
    assert count.launches <= 8000
    assert count.waits <= 32
    assert (found - x).norm() < 2 * oracle_error(A, b, x)


@engines
@pytest.mark.parametrize(("m", "n", "sparsity", "allowed"), [(64, 256, 8, 3), (250, 500, 25, 0)])
@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_noisy_sparse_batches_stay_out_of_the_searches(m, n, sparsity, allowed, noise, engine):
    """With few rows, a residual of noise now and then looks like signal, which earns it a short trial."""
    A, b, _ = tl.problems.gaussian(m, n, sparsity, noise=noise, batch=32)
    entered = []

    def search(problem, best):
        entered.append(len(problem.system))
        return best, torch.ones_like(best.exact)

    run(pose(A, b, engine), [greedy_fit, em_vamp, search], review, len)
    assert sum(entered) <= allowed
