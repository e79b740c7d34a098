"""The search of a large operator: stepwise fits on a working set of its columns."""

import torch
from torch import Tensor

from ...common.tensors import norm, squared
from ...core.batching import put, take
from ...core.linalg import Padded
from ...engines.fit import FitTask, capacity
from ...engines.torch import fit_by_working_set
from ..problem import Best, Problem
from ..selection import better_of, select


def working_set_size(problem: Problem, task: FitTask, best: Best) -> Tensor:
    assert best.estimate is not None
    policy, x = problem.policy, best.estimate.x
    import os
    if os.environ.get("DBG") and not best.exact.all():
        print(f"   size {int(best.fit.size)} E {float(best.fit.energy):.1e} risk*m {float(best.estimate.risk*task.rank):.1e} noise*m {float(best.estimate.noise_variance*task.rank):.1e} smear {float(norm(problem.system.sensing.unit.A(x))/norm(x))**2:.2f} like {float(problem.system.sensing.likeness.median()):.2f} err {float(best.estimate.error):.1e} clear {bool(best.clear)} meth {int(best.method)}")
    return ~best.exact * int(os.environ.get("WS", 0))


def working_set_search(problem: Problem, best: Best) -> tuple[Best, Tensor]:
    assert best.estimate is not None
    task = problem.task(with_rank=True)
    fit = fit_by_working_set(task, best.fit.column[:, :0], problem.policy.largest_working_set)
    best = select(problem, task, better_of(problem, task, best.fit, fit), best.estimate)
    return best, torch.ones_like(best.exact)
