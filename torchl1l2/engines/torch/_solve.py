"""The fast path in plain tensor operations, for any device and any operator.

Blocks of accelerated PPGA steps find the support, and Newton steps on it finish the job. Where that is not
enough, an explicit matrix moves on to active-set pivots, and groups move on to implicit steps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ...core.batching import RUNNING, choose, concatenate, put, run_blocks, take
from ...core.curvature import Curvature
from ...core.group_inverse import MOST_COLUMNS, distinct_matrices
from ...core.joint import channel_sensing
from ...core.linalg import Padded
from ...core.model import ROUNDING_UNITS
from ...solution import Status
from ..task import START_TOL, Outcome, Task
from ._accelerated import Momentum, accelerated_steps
from ._implicit import Memory, implicit_step
from ._pivots import largest_needed, take_pivots

_BLOCK = 20  # steps, pivots or conjugate-gradient iterations between two looks from the host
# Iterations of conjugate gradients where the Gram matrix preconditions them. It leaves out a small shift and
# up to four terms of rank one: two from the ball, one from the ratio and one from eps. Each takes one more.
_PRECONDITIONED_STEPS = 5
# Group norms are not quadratic, so a Newton step at best doubles the digits, and half of them will do.
# Conjugate gradients stop at this power of machine epsilon, which the host checks this often.
_NEWTON_TOL_POWER, _NEWTON_BLOCK = 0.5, 2
_HARD_STEPS = 200  # of conjugate gradients after an implicit step, which itself may take more than that
_MATRIX_ALLOWANCE = 16  # times a chunk's entries, for the Gram matrices of implicit steps: 16 MB on a CPU
# Blocks of steps before pivots take over. A pivot's Gram matrix and factor cost more beside a step the more
# rows A has, so the patience grows with them.
_LEAST_PATIENCE, _ROWS_PER_BLOCK, _MOST_PATIENCE = 2, 24, 50
# The stationarity at which the ratio takes over from the lasso. Of 224 hard problems, Gaussian and coherent,
# 211 end at the same objective as from START_TOL, 7 lower and 6 higher.
_HANDOVER_TOL = 0.1
_NEEDS_STEPS = -2  # a passing status: pivots left the ball or fell on 0, so steps must finish this problem


class _State(NamedTuple):
    x: Tensor
    violation: Tensor
    length_limit: Tensor
    iterations: Tensor
    status: Tensor
    momentum: Momentum


class _ImplicitState(NamedTuple):
    x: Tensor
    status: Tensor
    descent: _State  # holds those two as well; `run_blocks` looks for them here
    memory: Memory


Pivots = Callable[[Task, Tensor, int, Tensor, int], tuple[Tensor, Tensor]]  # as `take_pivots`
_Block = Callable[[Task, _State, int], _State]  # the integer is the size of the widest support


def solve_with_torch(task: Task, x0: Tensor, pivots: Pivots | None = None) -> Outcome:
    """Solve from `x0` or, where that is 0, from the lasso's solution. Any `pivots` come before steps."""
    ratio = not task.model.is_lasso()
    return concatenate(
        [_solve_chunk(take(task, problems), x0[problems], ratio, pivots) for problems in task.system.chunks()]
    )


def _solve_chunk(task: Task, x0: Tensor, ratio: bool, pivots: Pivots | None) -> Outcome:
    descend, solve_lasso = partial(_descend, pivots=pivots), partial(_lasso, pivots=pivots)
    iterations = torch.zeros(len(x0), 1, dtype=torch.int64, device=x0.device)
    everywhere = torch.ones_like(iterations, dtype=torch.bool)
    if not ratio:
        state = descend(task, x0, iterations, ratio=False, wanted=everywhere)
        return Outcome(state.x, x0, state.iterations, state.status)
    is_cold = norm(x0) == 0
    # A radius is only as good as the lasso's solution, which must end at rounding even if `tol` is 0.
    lasso = solve_lasso(task, x0, torch.finfo(x0.dtype).eps if task.sizes_ball else _HANDOVER_TOL, is_cold)
    if task.sizes_ball:
        goes_on = (lasso.status != Status.MAX_ITER) & (norm(lasso.x) > 0)
        state = descend(task.around(lasso.x), lasso.x, lasso.iterations, ratio=True, wanted=goes_on)
        return Outcome(state.x, lasso.x, state.iterations, torch.where(goes_on, state.status, lasso.status))
    start = nonzero_start(task, lasso.x)
    state = descend(task, start, lasso.iterations, ratio=True, wanted=everywhere)
    ran_off = is_cold & (state.status == Status.DIVERGED)
    if ran_off.any():  # the start will be their answer, so finish it
        start = nonzero_start(task, solve_lasso(task, start, START_TOL, ran_off).x)
    return Outcome(state.x, start, state.iterations, state.status)


def _lasso(task: Task, x0: Tensor, tol: float, wanted: Tensor, pivots: Pivots | None) -> _State:
    """The lasso's solution where it is `wanted`."""
    lasso = task.lasso()._replace(tol=max(task.tol, tol))
    return _descend(
        lasso, x0, torch.zeros_like(wanted, dtype=torch.int64), ratio=False, wanted=wanted, pivots=pivots
    )


def nonzero_start(task: Task, x: Tensor) -> Tensor:
    """The ratio is infinite at 0, so replace that by a fit with the group that correlates most with b."""
    system, model = task.system, task.model
    correlation = system.A.adjoint(system.b)
    slopes = model.downhill(-correlation)
    is_best = torch.zeros_like(slopes, dtype=torch.bool).scatter_(-1, slopes.argmax(-1, keepdim=True), True)
    spike = torch.where(model.grouping.spread(is_best), correlation, 0)
    spike = spike.relu() if model.nonnegative else spike
    image = system.A(spike)
    spike = model.within_ball(spike * divide(dot(image, system.b), dot(image, image)))
    return torch.where(model.is_singular(x), spike, x)


def _descend(
    task: Task, start: Tensor, iterations: Tensor, ratio: bool, wanted: Tensor, pivots: Pivots | None
) -> _State:
    status = torch.where(wanted, RUNNING, int(Status.CONVERGED))
    violation, momentum = torch.full_like(task.model.lam, torch.inf), Momentum.at_rest(task, start, ratio)
    state = _State(start, violation, task.length_limit(start), iterations, status, momentum)

    steps = _alternate(partial(_step_block, ratio=ratio), partial(_newton_block, at_minimum=True))
    if pivots is not None:
        return run_blocks(task, _by_pivots(task, state, pivots), steps)
    patience = min(_LEAST_PATIENCE + task.system.m // _ROWS_PER_BLOCK, _MOST_PATIENCE)
    state = run_blocks(task, state, steps, 2 * patience)
    problems = (state.status[:, 0] == RUNNING).nonzero()[:, 0]
    if len(problems) == 0:
        return state
    task, slow = take(task, problems), take(state, problems)
    task = task._replace(system=task.system.explicit_if_small())
    if not task.model.grouping.is_trivial:
        return put(state, problems, _descend_implicitly(task, slow))
    if task.system.matrix is not None:
        slow = _by_pivots(task, slow._replace(x=_thinned(task, slow.x, start[problems])), take_pivots)
    return put(state, problems, run_blocks(task, slow, steps))


def _by_pivots(task: Task, state: _State, pivots: Pivots) -> _State:
    """A problem that they cannot finish is still running afterwards."""
    state = state._replace(momentum=state.momentum._replace(previous=state.x, lam=task.model.lam))
    blocks = _alternate(partial(_pivot_block, pivots=pivots), partial(_newton_block, at_minimum=False))
    state = run_blocks(task, state, blocks)
    return state._replace(status=torch.where(state.status == _NEEDS_STEPS, RUNNING, state.status))


def _descend_implicitly(task: Task, state: _State) -> _State:
    system, model = task.system, task.model
    state = state._replace(momentum=state.momentum._replace(lam=model.lam))
    first = _ImplicitState(state.x, state.status, state, Memory.at(task, state.x))
    entries = distinct_matrices(system, model) * min(channel_sensing(system).n, MOST_COLUMNS) ** 2
    chunks = system.chunks(entries // _MATRIX_ALLOWANCE)
    return concatenate(
        [run_blocks(take(task, part), take(first, part), _implicit_block).descent for part in chunks]
    )


def _thinned(task: Task, x: Tensor, start: Tensor) -> Tensor:
    """Where steps have smeared x over too many columns, it is cheaper to pivot from the start."""
    limit = largest_needed(task.system)
    largest = Padded.largest(start.abs(), limit)
    fits = (x != 0).sum(-1, keepdim=True) <= limit
    return torch.where(fits, x, largest.scatter(largest.gather(start), task.system.n))


def _alternate(even: _Block, odd: _Block) -> Callable[[Task, _State, int, int], _State]:
    return lambda task, state, block, width: (odd if block % 2 else even)(task, state, width)


def _step_block(task: Task, state: _State, width: int, ratio: bool) -> _State:
    budget = (task.max_iter - state.iterations).clamp(max=_BLOCK)
    x, momentum = accelerated_steps(task, state.x, state.momentum, _BLOCK, budget, ratio)
    state = state._replace(x=x, iterations=state.iterations + budget, momentum=momentum)
    return _judged(task, state, *task.gradient(x))


def _pivot_block(task: Task, state: _State, width: int, pivots: Pivots) -> _State:
    budget = (task.max_iter - state.iterations).clamp(max=_BLOCK)
    x, shift = pivots(task, state.x, _BLOCK, budget, width)
    state_now = state._replace(x=x, iterations=state.iterations + budget)
    moved, astray = _judged(task, state_now, *task.gradient(x)), task.model.is_singular(x)
    if task.model.radius is not None:
        ends_outside = task.model.beyond_ball(x) & (moved.status != RUNNING)
        x, astray = task.model.within_ball(x), astray | (ends_outside & (shift == 0))
        moved = choose(ends_outside, _judged(task, state_now._replace(x=x), *task.gradient(x)), moved)
        state = state._replace(x=task.model.within_ball(state.x))
    return choose(astray, state._replace(status=torch.full_like(budget, _NEEDS_STEPS)), moved)


def _implicit_block(task: Task, state: _ImplicitState, block: int, width: int) -> _ImplicitState:
    """An implicit step, which counts as a block of steps, and a try of Newton's method."""
    x, memory = implicit_step(task, state.x, state.memory)
    iterations = (state.descent.iterations + _BLOCK).clamp(max=task.max_iter)
    moved = state.descent._replace(x=x, iterations=iterations)
    polished = _newton_block(task, moved, width, at_minimum=False)
    # Judge the two together: at rest, Newton's method only undoes the rounding of a long step.
    descent = _judged(task, polished._replace(violation=state.descent.violation), *task.gradient(polished.x))
    return _ImplicitState(descent.x, descent.status, descent, memory)


def _newton_block(task: Task, state: _State, width: int, at_minimum: bool) -> _State:
    """Try Newton's method on the support. Entries that change sign, and groups that turn back, leave it.

    `at_minimum` bets on a positive definite curvature, which one factorisation then inverts. Problems that
    need pivots or implicit steps are too ill-conditioned for that bet.
    """
    system, model, x = task.system, task.model, state.x
    newton = _newton_for_entries if model.grouping.is_trivial else _newton_for_groups
    trial, curvature = newton(task, x, width, at_minimum)
    if model.radius is not None:
        scale = divide(model.radius, norm(trial))
        trial = torch.where(model.on_ball(x) | (scale < 1), scale * trial, trial)
    excess, gradient = task.gradient(trial)
    rounding = 1 + ROUNDING_UNITS * torch.finfo(x.dtype).eps
    bound = model.numerator(x, curvature.excess) * model.denominator_growth(x, trial) * rounding
    better = (model.numerator(trial, excess) <= bound) & (state.momentum.lam == model.lam)
    if model.grouping.is_trivial:  # far beyond the columns that a solution needs, the curvature is singular
        better = better & ((x != 0).sum(-1, keepdim=True) <= 2 * largest_needed(system))
    restarted = state.momentum._replace(age=torch.zeros_like(bound))
    return choose(better, _judged(task, state._replace(x=trial, momentum=restarted), excess, gradient), state)


def _newton_for_entries(task: Task, x: Tensor, width: int, at_minimum: bool) -> tuple[Tensor, Curvature]:
    system, model = task.system, task.model
    is_factored = system.matrix is not None and not x.is_complex()
    is_direct = at_minimum and is_factored and model.eps is None
    curvature = Curvature(system, model, x, at_minimum=is_direct)
    steps = 1 if is_direct else _PRECONDITIONED_STEPS if is_factored else _BLOCK
    trial = x - curvature.solve(curvature.imbalance, width, steps)
    return trial * ((trial.conj() * x).real > 0), curvature


def _newton_for_groups(task: Task, x: Tensor, width: int, at_minimum: bool) -> tuple[Tensor, Curvature]:
    """A support can have many more columns than A has rows. Only a hard problem repays factoring those."""
    model, curvature = task.model, Curvature(task.system, task.model, x)
    rows = channel_sensing(task.system).m
    most_columns, steps = (min(rows, MOST_COLUMNS), _BLOCK) if at_minimum else (MOST_COLUMNS, _HARD_STEPS)
    tol = torch.finfo(x.dtype).eps ** _NEWTON_TOL_POWER
    trial = x - curvature.solve(curvature.imbalance, width, steps, _NEWTON_BLOCK, tol, most_columns)
    trial = trial * model.grouping.spread(model.grouping.dot(trial, x) > 0)
    return trial.relu() if model.nonnegative else trial, curvature


def _judged(task: Task, state: _State, excess: Tensor, gradient: Tensor) -> _State:
    violation = task.model.violation(state.x, gradient, task.model.parameter(state.x, excess))
    status = task.judge(state.x, violation, state.violation, state.length_limit, state.iterations)
    return state._replace(violation=violation, status=status)
