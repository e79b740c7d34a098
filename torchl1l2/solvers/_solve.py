"""The entry point: validate, pick a method and an engine, report."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.implicit import attach_gradients, snapshot
from ..common.checks import check_choice, check_integer, check_number
from ..common.grouping import split_channels
from ..common.precision import full_precision, full_precision_backward
from ..common.tensors import Scalar, as_tensor, norm, real_dtype
from ..common.torch_internals import has_tangent, in_forward_mode, without_tangents
from ..core import arguments
from ..core.arguments import Schedule
from ..core.batching import MOST_ITERATIONS, put, take
from ..core.entry import Layout, outside_compiled_graphs, requires_grad
from ..core.separately import needs_separating, separately
from ..core.system import System
from ..core.transforms import operator_has_tangent
from ..engines.choice import NUMBA, TORCH, Engine, choose_engine
from ..engines.published import MEMORY
from ..engines.task import RESOLVED, START_TOL, Outcome, Task
from ..engines.torch import nonzero_start
from ..operators import as_operator
from ..solution import History, Solution, Status, warn_unconverged
from ._batch import Batch
from ._published import paper_start, solve_as_published
from ._warm_start import solve_from

_LARGEST_PART = 2**20  # entries of x that are solved for at once

# The defaults that `solve` documents. The published methods converge linearly, so each digit costs them
# about as much as the last, while the fast path ends with Newton steps.
_TOL_32_BITS, _TOL_FAST, _TOL_PUBLISHED = 1e-4, 1e-9, 1e-6
_PUBLISHED_ITERATIONS_PER_COLUMN = 500
# A pivot changes one entry of the support, so the fast path's limit grows with the largest support.
_BASE_ITERATIONS, _ITERATIONS_PER_ENTRY, _MOST_ENTRIES = 10_000, 50, 2000


@outside_compiled_graphs
def solve(
    A: Any,
    b: Any,
    lam: Scalar | Callable[[int], float],
    *,
    eps: Scalar = 0.0,
    radius: Scalar | None = None,
    x0: Any = None,
    method: str = "auto",
    engine: str = "auto",
    damping: Scalar = 1.0,
    weights: Any = None,
    nonnegative: bool = False,
    real: bool = False,
    joint: bool = False,
    groups: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    history: bool = False,
) -> Solution:
    """Find a stationary point of the L1/L2 model. To get the signal with nothing to tune, use `recover`.

        Q(x) = (lam ||x||_1 + (||Ax - b|| - eps)_+^2 / 2) / ||x||_2     over ||x||_2 <= radius

    The ratio undoes the lasso's shrinkage, but left alone it would go on to inflate x. So by default the
    radius follows the lasso's solution at the same `lam`, and where that is 0, so is the answer.

    With `joint` or `groups`, `||x||_1` becomes the sum of the groups' Euclidean norms, and `damping=0` is the
    multi-task or the group lasso.

    Where `A`, `b`, `lam`, `eps`, `radius`, `damping` or `weights` require grad, `x` and `objective` carry
    implicit first-order gradients, whose memory does not grow with the iterations. Tangents of
    `torch.autograd.forward_ad` pass likewise. `x0` gets neither, as a stationary point does not move with
    its start. For `torch.func`, a full compiled graph or `torch.export`, use `L1L2Layer`.

    Args:
        A: A matrix `(m, n)` or `(..., m, n)`, or anything else that `operators.as_operator` takes.
        b: The measurements, `(..., m)`.
        lam: Positive: a number, one value per problem, or a schedule `k -> lam` over iterations from 0.
            A schedule's value at `max_iter` is the model's lam, and `method="auto"` goes straight to it.
        eps: The residual norm that costs nothing. Where `||b|| <= eps`, the answer is 0.
        radius: A bound on `||x||_2`, which the ratio would otherwise inflate; `math.inf` for none. By default
            1.2 times the length of the lasso's solution, or none for the published methods.
        x0: The start, `(..., n)`. None, or a row of zeros, starts from the lasso's solution at `lam`.
            `"admm"` and `"feasible"` are the paper's two starting points. `method="auto"` also runs from the
            lasso's solution and returns the run with the lower objective, so there `x0` saves time only if
            `damping` is 0.
        method: `"ppga"`, `"ppga-ml"` or `"ppga-nl"` as published, or `"auto"`, a much faster way to a fixed
            point of the same step.
        engine: `"torch"`, `"numba"` (matrices and bands on the CPU, no `joint` or `groups`), or `"auto"`.
        damping: The power of the denominator, from 0 (the lasso) to 1 (L1/L2).
        weights: Non-negative factors of the entries in the L1 norm, `(..., n)`. A group takes the mean of
            its own.
        nonnegative: Require `x >= 0`. Implies `real`.
        real: Require a real `x` although `A` or `b` is complex.
        joint: The signals along axis -2 of `b` share one support. Each `(channels, n)` block is then one
            problem, with Frobenius norms, and values per problem have no axis for the channels.
        groups: Integer labels, `(n,)`. Entries with the same label are zero or non-zero together.
        tol: The `stationarity` to reach. By default 1e-4 in 32 bits; in 64 bits 1e-9, or 1e-6 for the
            published methods. Unless `tol` is 0, reaching the limit set by rounding also counts as converged,
            if that limit is well below `lam`.
        max_iter: The most steps or pivots in one run. By default `500 n` for the published methods, and
            `10000 + 50 min(m, n, 2000)` for `"auto"`.
        history: Record every iterate of a published method, or the start and the end of `"auto"`.

    Returns:
        A `Solution`. A problem that ran off along the null space of `A` gets its start as `x`.

    Warns:
        ConvergenceWarning: Once, if any problem did not converge.

    Examples:
        >>> import torchl1l2 as tl
        >>> A, b, x = tl.problems.gaussian(40, 100, sparsity=5)
        >>> solution = tl.solve(A, b, lam=1e-5)
        >>> bool(solution.converged), bool((solution.x - x).norm() < 1e-3)
        (True, True)
    """
    run = partial(
        solve_with_lasso, method=method, engine=engine, nonnegative=nonnegative, real=real, joint=joint,
        groups=groups, tol=tol, max_iter=max_iter, history=history, keeps_lasso=False,
    )  # fmt: skip
    A, vectors = as_operator(A), {"x0": x0, "weights": weights}
    scalars: dict[str, Any] = {"lam": lam, "eps": eps, "radius": radius, "damping": damping}
    if needs_separating(A) and not (joint or history):
        fields: Any = separately(
            lambda A, **own: [*vars(run(A, **own)[0]).values()], A, as_tensor(b, "b"), scalars, vectors
        )
        solution = Solution(*fields)
    else:
        solution, _ = run(A, b, **scalars, **vectors)
    warn_unconverged(solution.status)
    return solution


def solve_with_lasso(
    A: Any,
    b: Any,
    lam: Any,
    *,
    eps: Any,
    radius: Any,
    x0: Any,
    engine: str,
    damping: Any,
    weights: Any,
    nonnegative: bool,
    real: bool,
    joint: bool,
    groups: Any,
    tol: float | None,
    max_iter: int | None,
    method: str = "auto",
    history: bool = False,
    keeps_lasso: bool = True,
) -> tuple[Solution, Tensor | None]:
    """`solve` without its warning, and the lasso's solutions as flat rows, if they have sized the balls."""
    check_choice(method, "method", ("auto", *MEMORY))
    batch = Batch.of(A, b, real=real or nonnegative, joint=joint, groups=groups)
    if engine == "numba" and (joint or groups is not None):
        raise ValueError("engine='numba' takes neither joint nor groups; use engine='auto' or 'torch'")
    system, grouping = batch.system, batch.grouping
    chosen = choose_engine(engine, system)  # also checks the name
    chosen = chosen if grouping.is_trivial else TORCH
    tol = _default_tol(system, method) if tol is None else tol
    max_iter = _default_max_iter(system, method) if max_iter is None else max_iter
    check_number(tol, "tol")
    check_integer(max_iter, "max_iter")
    schedule = arguments.checked_schedule(lam, max_iter, system.b.dtype) if callable(lam) else None
    if callable(lam) and in_forward_mode() and has_tangent(lam(max_iter)):
        raise ValueError("a lam schedule passes no tangents: give lam as a tensor, or detach its values")

    model = batch.model(schedule(max_iter) if schedule else lam, eps, damping, weights, radius, nonnegative)
    sizes_ball = radius is None and method == "auto" and not model.is_lasso()
    task = Task(system, model, tol, min(max_iter, MOST_ITERATIONS), sizes_ball)
    if isinstance(x0, str):
        check_choice(x0, "x0", ("admm", "feasible"))
        if grouping.channels > 1:
            raise ValueError(
                f"x0={x0!r} is defined for a single signal: with joint=True, give an array or None"
            )
    elif x0 is not None:
        x0 = arguments.start_rows(x0, batch.signals, batch.signal_layout).reshape(-1, system.n)

    with full_precision(system.b.device):
        with torch.no_grad(), without_tangents():
            system.sensing.check()
        is_varied = _needs_derivatives(task)
        with torch.no_grad(), without_tangents():
            run = partial(_run, how=_How(method, chosen, schedule, history))
            is_whole = history or is_varied or keeps_lasso or len(system) * system.n <= _LARGEST_PART
            found, records = run(task, x0) if is_whole else (_in_parts(task, x0, run), None)
        with full_precision_backward(system.b.device):
            solution = _report(task, found, records, batch.layout, is_varied)
    solution = _with_channels(solution, grouping.channels) if joint else solution
    return solution, found.lasso if sizes_ball else None


def _with_channels(solution: Solution, channels: int) -> Solution:
    history = solution.history
    if history is not None:
        history = replace(history, x=split_channels(history.x, channels))
    return replace(solution, x=split_channels(solution.x, channels), history=history)


def _default_tol(system: System, method: str) -> float:
    if real_dtype(system.b.dtype) == torch.float32:
        return _TOL_32_BITS
    return _TOL_FAST if method == "auto" else _TOL_PUBLISHED


def _default_max_iter(system: System, method: str) -> int:
    if method == "auto":
        return _BASE_ITERATIONS + _ITERATIONS_PER_ENTRY * min(system.m, system.n, _MOST_ENTRIES)
    return _PUBLISHED_ITERATIONS_PER_COLUMN * system.n


class _How(NamedTuple):
    method: str
    engine: Engine
    schedule: Schedule | None
    history: bool


class _Found(NamedTuple):
    outcome: Outcome
    lasso: Tensor  # the solution that has sized the ball, if any has


def _in_parts(
    task: Task, x0: Tensor | str | None, run: Callable[..., tuple[_Found, History | None]]
) -> _Found:
    """Fill the result part by part, so that a large batch holds its signals only once.

    Of the lasso's solution it keeps only the length.
    """
    x, size = task.system.zeros(), max(torch.get_num_threads(), _LARGEST_PART // task.system.n)
    iterations, status = x.new_zeros(2, len(x), 1, dtype=torch.int64)
    length = torch.zeros_like(task.model.lam)
    for first in range(0, len(x), size):
        problems = slice(first, first + size)
        (part, lasso), _ = run(take(task, problems), take(x0, problems))
        x[problems], iterations[problems], status[problems] = part.x, part.iterations, part.status
        length[problems] = norm(lasso)
    return _Found(Outcome(x, x, iterations, status), length)


def _run(task: Task, x0: Tensor | str | None, how: _How) -> tuple[_Found, History | None]:
    system, model = task.system, task.model
    method, engine, schedule, history = how
    # Where zero already fits the data, it is the answer.
    pending = (norm(system.b) > (0 if model.eps is None else model.eps))[:, 0].nonzero()[:, 0]
    if len(pending) < max(len(system), 1):
        counts, zeros = pending.new_zeros(len(system), 1), system.zeros()
        found, records = _Found(Outcome(zeros, zeros, counts, counts), zeros), None
        if len(pending):
            part, records = _run(take(task, pending), take(x0, pending), how)
            found = put(found, pending, part)
        return found, _spread(records, pending, found.outcome.x) if history else None

    if x0 is None:
        start = system.zeros()
    else:
        start = paper_start(task, x0) if isinstance(x0, str) else x0
        start = model.within_ball(start.relu() if model.nonnegative else start)
    if method == "auto":
        if x0 is None:
            outcome = engine.solve(task, start).without_run_off()
            found = _Found(outcome, outcome.start)
        else:
            found = _Found(*solve_from(task, start, engine.solve))
        return found, _ends(task, found.outcome) if history else None

    missing = (norm(start) == 0)[:, 0].nonzero()[:, 0]
    if len(missing):
        lasso = take(task, missing).lasso()._replace(tol=START_TOL, max_iter=_BASE_ITERATIONS)
        if schedule is not None:
            lasso = lasso._replace(
                model=lasso.model._replace(lam=torch.full_like(lasso.model.lam, schedule(0)))
            )
        start = nonzero_start(task, start.index_copy(0, missing, engine.solve(lasso, start[missing]).x))
    outcome, records = solve_as_published(task, start, method, schedule, history, engine is NUMBA)
    return _Found(outcome.without_run_off(), start), records


def _ends(task: Task, outcome: Outcome) -> History:
    points = (outcome.start, outcome.x)
    objective = torch.stack([task.model.value(x, task.gradient(x)[0])[:, 0] for x in points])
    return History(torch.stack(points), objective, torch.zeros_like(objective))


def _spread(records: History | None, problems: Tensor, like: Tensor) -> History:
    """Place the history of some problems in a batch whose other problems rest at 0."""
    x = like.new_zeros(1 if records is None else len(records.x), *like.shape)
    scalar = x[..., 0].real
    if records is None:
        return History(x, scalar.clone(), scalar.clone())
    return History(
        x.index_copy(1, problems, records.x),
        scalar.index_copy(1, problems, records.objective),
        scalar.index_copy(1, problems, records.step_size),
    )


def _needs_derivatives(task: Task) -> bool:
    A, b = task.system.A, task.system.b
    parameters = [field for field in task.model if isinstance(field, Tensor)]
    return (
        requires_grad(A, b, b.dtype)
        or (torch.is_grad_enabled() and any(parameter.requires_grad for parameter in parameters))
        or has_tangent(b, *parameters)
        or operator_has_tangent(A, b)
    )


def _report(task: Task, found: _Found, records: History | None, layout: Layout, is_varied: bool) -> Solution:
    outcome, model, x = found.outcome, task.model, found.outcome.x
    if is_varied:
        task = snapshot(task)
        x = attach_gradients(task, x, outcome.status != Status.DIVERGED, found.lasso)
    task = task.around(found.lasso)
    objective, stationarity = [model.lam[:0]], [model.lam[:0].detach()]
    for problems in task.system.chunks():
        part, point = (
            (task, x) if problems.stop - problems.start >= len(x) else (take(task, problems), x[problems])
        )
        excess, gradient = part.gradient(point)
        objective.append(part.model.value(point, excess))
        violation = part.model.violation(point, gradient, part.model.parameter(point, excess))
        stationarity.append((violation / part.model.lam).detach())
    reached = torch.cat(stationarity)
    # An engine may work in more bits than x has, and the status is about the x that is returned.
    is_unresolved = (outcome.status == Status.CONVERGED) & (reached > max(task.tol, RESOLVED))
    status = outcome.status.masked_fill(is_unresolved, int(Status.STALLED))
    return layout.solution(x, torch.cat(objective), outcome.iterations, status, reached, records)
