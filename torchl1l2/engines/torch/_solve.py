"""The fast path in plain tensor operations, for any device and any operator.

Blocks of accelerated PPGA steps find the support, and Newton steps on it finish the job. Where that is not
enough, an explicit matrix moves on to active-set pivots.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ...core.batching import RUNNING, choose, concatenate, put, run_blocks, take
from ...core.curvature import Curvature
from ...core.linalg import Padded
from ...solution import Status
from ..task import Outcome, Task
from ._accelerated import Momentum, accelerated_steps
from ._pivots import largest_needed, take_pivots

_BLOCK = 20  # steps, pivots or conjugate-gradient iterations between two looks from the host
_START_TOL = 1e-3
_LEFT_BALL = -2  # a passing status: pivots know no ball, so steps must finish this problem


class _State(NamedTuple):
    x: Tensor
    violation: Tensor
    length_limit: Tensor
    iterations: Tensor
    status: Tensor
    # The fields of a Momentum.
    velocity: Tensor
    age: Tensor
    step_size: Tensor
    lam: Tensor


def solve_with_torch(task: Task, x0: Tensor) -> Outcome:
    """Solve from `x0` or, where that is 0, from the lasso's solution."""
    ratio = task.model.damping is None or bool(task.model.damping.any())
    return concatenate(
        [_solve_chunk(take(task, problems), x0[problems], ratio) for problems in task.system.chunks()]
    )


def _solve_chunk(task: Task, x0: Tensor, ratio: bool) -> Outcome:
    iterations = torch.zeros(len(x0), 1, dtype=torch.int64, device=x0.device)
    if ratio:
        rough = task.lasso()._replace(tol=max(task.tol, _START_TOL))
        state = _descend(rough, x0, iterations, ratio=False, wanted=norm(x0) == 0)
        x0, iterations = nonzero_start(task, state.x), state.iterations
    state = _descend(task, x0, iterations, ratio, wanted=iterations >= 0)
    return Outcome(state.x, x0, state.iterations, state.status)


def nonzero_start(task: Task, x: Tensor) -> Tensor:
    """The ratio is infinite at 0, so replace that by a fit with the column that correlates most with b."""
    system, model = task.system, task.model
    correlation = system.A.adjoint(system.b)
    best = (correlation if model.nonnegative else correlation.abs()).argmax(-1, keepdim=True)
    spike = torch.zeros_like(x).scatter_(-1, best, correlation.gather(-1, best))
    spike = spike.relu() if model.nonnegative else spike
    image = system.A(spike)
    spike = model.within_ball(spike * divide(dot(image, system.b), dot(image, image)))
    needed = norm(x) == 0 if model.damping is None else (norm(x) == 0) & (model.damping > 0)
    return torch.where(needed, spike, x)


def _descend(task: Task, start: Tensor, iterations: Tensor, ratio: bool, wanted: Tensor) -> _State:
    lam = task.model.lam
    first_lam = lam if ratio else torch.where(norm(start) > 0, lam, torch.inf)
    step_size = (0.5 / task.system.column_norm.square()).expand_as(lam)
    momentum = Momentum(torch.zeros_like(start), torch.zeros_like(lam), step_size, first_lam)
    status = torch.where(wanted, RUNNING, int(Status.CONVERGED))
    state = _State(
        start, torch.full_like(lam, torch.inf), task.length_limit(start), iterations, status, *momentum
    )

    steps = _alternate_with_newton(partial(_step_block, ratio=ratio))
    # The more rows A has, the dearer a pivot is beside a step, and the later pivots take over.
    state = run_blocks(task, state, steps, 2 * min(2 + task.system.m // 24, 50))
    problems = (state.status[:, 0] == RUNNING).nonzero()[:, 0]
    if len(problems) == 0:
        return state
    task, slow = take(task, problems), take(state, problems)
    task = task._replace(system=task.system.explicit_if_small())
    if task.system.matrix is not None:
        slow = slow._replace(x=_thinned(task, slow.x, start[problems]), velocity=torch.zeros_like(slow.x))
        slow = run_blocks(task, slow._replace(lam=task.model.lam), _alternate_with_newton(_pivot_block))
        slow = slow._replace(status=torch.where(slow.status == _LEFT_BALL, RUNNING, slow.status))
    return put(state, problems, run_blocks(task, slow, steps))


def _thinned(task: Task, x: Tensor, start: Tensor) -> Tensor:
    """Where steps have smeared x over too many columns, it is cheaper to pivot from the start."""
    limit = largest_needed(task.system)
    largest = Padded.largest(start.abs(), limit)
    fits = (x != 0).sum(-1, keepdim=True) <= limit
    return torch.where(fits, x, largest.scatter(largest.gather(start), task.system.n))


def _alternate_with_newton(
    advance: Callable[[Task, _State, int], _State],
) -> Callable[[Task, _State, int, int], _State]:
    return lambda task, state, block, width: (_newton_block if block % 2 else advance)(task, state, width)


def _step_block(task: Task, state: _State, width: int, ratio: bool) -> _State:
    budget = (task.max_iter - state.iterations).clamp(max=_BLOCK)
    x, momentum = accelerated_steps(task, state.x, Momentum(*state[5:]), _BLOCK, budget, ratio)
    state = state._replace(x=x, iterations=state.iterations + budget, **momentum._asdict())
    return _judged(task, state)


def _pivot_block(task: Task, state: _State, width: int) -> _State:
    budget = (task.max_iter - state.iterations).clamp(max=_BLOCK)
    x = take_pivots(task, state.x, _BLOCK, budget, width)
    moved = _judged(task, state._replace(x=x, iterations=state.iterations + budget))
    if task.model.radius is None:
        return moved
    left_ball = (norm(x) > task.model.radius) & (task.model.radius <= state.length_limit)
    return choose(left_ball, state._replace(status=torch.full_like(budget, _LEFT_BALL)), moved)


def _newton_block(task: Task, state: _State, width: int) -> _State:
    """Try Newton's method on the support. Entries that change sign leave it."""
    system, model, x = task.system, task.model, state.x
    curvature = Curvature(system, model, x)
    trial = x - curvature.solve(
        curvature.imbalance, width, _BLOCK if system.matrix is None or x.is_complex() else 5
    )
    trial = trial * ((trial.conj() * x).real > 0)
    if model.radius is not None:
        trial = model.within_ball(
            torch.where(model.on_ball(x), trial * divide(model.radius, norm(trial)), trial)
        )
    before, after = (model.value(point, model.excess(system.residual(point))) for point in (x, trial))
    better = (after <= before * (1 + 16 * torch.finfo(before.dtype).eps)) & (state.lam == model.lam)
    better = better & ((x != 0).sum(-1, keepdim=True) <= 2 * largest_needed(system))
    return choose(better, _judged(task, state._replace(x=trial, age=torch.zeros_like(state.age))), state)


def _judged(task: Task, state: _State) -> _State:
    excess, gradient = task.gradient(state.x)
    violation = task.model.violation(state.x, gradient, task.model.parameter(state.x, excess))
    status = task.judge(state.x, violation, state.violation, state.length_limit, state.iterations)
    return state._replace(violation=violation, status=status)
