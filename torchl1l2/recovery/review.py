"""The last look at each answer: the stages trust the model, and here the data may contradict it."""

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.batching import choose, put, take
from .caution import cautious, is_doubtful
from .diagnosis import Fault, noise_level_fault, pattern_in
from .problem import Answer, Draft, Method, Problem
from .square import or_exact_solution


def review(problem: Problem, draft: Draft) -> Answer:
    system, fit = problem.system, draft.fit
    if draft.exact.all():
        zero = torch.zeros_like(draft.method)
        return Answer(draft.x, draft.exact, fit.energy.sqrt(), draft.noise_variance, draft.method, zero)
    fault = pattern_in(problem, problem.residual(fit.signal(system.n)), fit.size, draft.clear)
    draft = draft._replace(clear=draft.clear & (fault == Fault.NONE))
    if problem.noise_variance is None and system.m == system.n and system.sensing.unit.spectrum.is_known:
        draft, is_ambiguous = or_exact_solution(problem, draft)
        fault = torch.where(is_ambiguous, Fault.AMBIGUOUS.value, fault)
    answer = _answer(problem, draft, fault)
    which = is_doubtful(problem, draft).nonzero()[:, 0]
    if len(which):
        answer = put(answer, which, _or_cautious(*(take(part, which) for part in (problem, draft, answer))))
    if problem.noise_variance is None:
        return answer
    level = noise_level_fault(problem, answer.residual_norm, fit.energy, fit.size) * ~draft.exact
    return answer._replace(fault=answer.fault | level)


def _answer(problem: Problem, draft: Draft, fault: Tensor) -> Answer:
    residual_norm = norm(problem.residual(draft.x))
    return Answer(draft.x, draft.exact, residual_norm, draft.noise_variance.sqrt(), draft.method, fault)


def _or_cautious(problem: Problem, draft: Draft, answer: Answer) -> Answer:
    other = cautious(problem, draft)
    variance = problem.task(with_rank=False).residual_variance(norm(other.residual).square(), other.size)
    # If the core leaves no more than the noise, the draft was poor but the model may be right.
    is_wrong = variance > problem.policy.poor_fit**2 * draft.noise_variance
    pattern = pattern_in(problem, other.residual, other.size, other.is_needed)
    fault = pattern | is_wrong * int(Fault.WRONG_MODEL)
    lasso = draft._replace(x=other.x, noise_variance=variance, method=torch.full_like(fault, Method.LASSO))
    return choose(other.is_needed, _answer(problem, lasso, fault), answer)
