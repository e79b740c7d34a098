"""Run the stages in turn, each on the problems that the one before left open. Control only moves forward."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.batching import concatenate, put, take
from .problem import Answer, Best, Draft, Method, Problem

Stage = Callable[[Problem, Best | None], tuple[Best, Tensor]]
Review = Callable[[Problem, Draft], Answer]
Progress = Callable[[Tensor], object]  # is told which problems a stage has settled

# The open problems of this many chunks go on together, since a stage's last steps cost as much for one
# problem as for a hundred. More would only cost memory.
_CHUNKS_PER_PART = 8


def run(problem: Problem, stages: Sequence[Stage], review: Review, progress: Progress) -> Answer:
    """Answer every problem. The last stage must settle all that it gets."""
    system = problem.system
    size = _CHUNKS_PER_PART * _chunk_size(problem)
    if 0 < len(system) <= size:
        return review(problem, _run_stages(problem, None, stages, progress))
    residual_norm, noise = system.b.real.new_zeros(2, len(system), 1)
    answer = Answer(system.zeros(), noise.bool(), residual_norm, noise, *noise.long().repeat(3, 1, 1))
    for first in range(0, len(system), size):  # filled in place, so that the signals are held only once
        part = slice(first, first + size)
        some = take(problem, part)
        found = review(some, _run_stages(some, None, stages, progress))
        for field, values in zip(answer, found, strict=True):
            field[part] = values
    return answer


def _run_stages(problem: Problem, before: Best | None, stages: Sequence[Stage], progress: Progress) -> Draft:
    # After each tensor operation, torch's idle threads spin for some milliseconds on the cores that a kernel
    # needs. So the first stage's kernel, whose results take little room, gets all the problems at once.
    is_whole = before is None and problem.engine.pivots and problem.system.sensing.is_shared
    count, results = len(problem.system), []
    size = count if is_whole and problem.groups.partition is None else _chunk_size(problem)
    chunks = [slice(first, first + size) for first in range(0, count, size)]
    for chunk in chunks:
        results.append(stages[0](problem if len(chunks) == 1 else take(problem, chunk), take(before, chunk)))
        progress(results[-1][1])
    best, settled = map(concatenate, zip(*results, strict=True))
    done = int(settled.count_nonzero())
    if done == len(settled):
        return _draft(problem, best)
    if done == 0:
        return _run_stages(problem, best, stages[1:], progress)
    left = (~settled).nonzero()[:, 0]
    later = _run_stages(take(problem, left), take(best, left), stages[1:], progress)
    return put(_draft(problem, best), left, later)


def _chunk_size(problem: Problem) -> int:
    """Problems that share a support stay together."""
    channels = problem.groups.channels
    return channels * problem.system.chunk_size(channels * problem.system.n)


def _draft(problem: Problem, best: Best) -> Draft:
    fit, estimate = best.fit, best.estimate
    x, variance = fit.signal(problem.system.n), torch.zeros_like(fit.energy)
    if not best.exact.all():
        variance = problem.task(with_rank=False).residual_variance(fit.energy, fit.size)
        variance = variance * (fit.energy > problem.rounding**2)
    if estimate is None or best.method is None:
        method = torch.full_like(variance, Method.LEAST_SQUARES.value, dtype=torch.int64)
        return Draft(x, best.exact, best.clear, variance, method, fit)
    shrinks = best.method != Method.LEAST_SQUARES
    x = torch.where(shrinks, estimate.x, x)
    variance = torch.where(shrinks, _tempered(problem, estimate.noise_variance, variance), variance)
    return Draft(x, best.exact, best.clear & ~shrinks, variance, best.method, fit)


def _tempered(problem: Problem, estimated: Tensor, fitted: Tensor) -> Tensor:
    """With few rows a dense estimate can explain the noise away, so the fit's variance counts for half."""
    if (
        problem.noise_variance is not None
        or problem.system.m >= problem.policy.few_rows[1] * problem.threshold
    ):
        return estimated
    return torch.maximum(estimated, (estimated * fitted).sqrt())
