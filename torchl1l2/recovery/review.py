"""The last look at each answer: the stages trust the model, and here the data may contradict it."""

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.batching import choose, for_some
from ..noise import correlated, growing
from ..noise.whitening import ROWS_PER_FAULT
from .caution import Core, cautious, core_of, is_doubtful
from .diagnosis import Fault, noise_level_fault, pattern_in
from .evidence import is_crowded, is_natural
from .fitting import with_exact_data_fitted
from .modelling import or_modelled
from .problem import Answer, Draft, Method, Problem
from .selection import unsmeared
from .square import or_exact_solution


def review(problem: Problem, draft: Draft) -> Answer:
    exact = int(draft.exact.count_nonzero())
    if exact == 0 < len(draft.exact):
        return _examined(problem, draft)
    zero = torch.zeros_like(draft.method)
    answer = Answer(
        draft.x, draft.exact, draft.fit.energy.sqrt(), draft.noise_variance, draft.method, zero, zero
    )
    return answer if exact == len(zero) else for_some(~draft.exact, answer, _examined, problem, draft)


def _examined(problem: Problem, draft: Draft) -> Answer:
    """For answers of which none is exact."""
    system, policy, fit = problem.system, problem.policy, draft.fit
    signal = fit.signal(system.n)
    residual = problem.residual(signal)
    fault, evidence = pattern_in(problem, residual, fit.size, draft.clear)
    if system.matrix is None:
        draft = with_exact_data_fitted(problem, draft)
        if fault.any():  # what a sparse fit leaves of a natural signal gathers in a few rows
            fault = fault * ((draft.method == Method.LEAST_SQUARES) | ~is_natural(policy, draft.x))
    draft = draft._replace(clear=draft.clear & (fault == Fault.NONE))
    if problem.noise_variance is None and system.m == system.n and system.sensing.unit.spectrum.is_known:
        draft, is_ambiguous = or_exact_solution(problem, draft)
        fault = torch.where(is_ambiguous, Fault.AMBIGUOUS.value, fault)
    doubtful = is_doubtful(problem, draft)
    answer = _answer(problem, draft, fault, residual if draft.x.equal(signal) else None)
    if not problem.groups.nonnegative:  # a sign leaves entries no way to cancel
        answer = for_some(doubtful, answer, _or_cautious, answer, problem, draft)
    if problem.noise_variance is not None:
        level = noise_level_fault(problem, answer.residual_norm, fit.energy, fit.size)
        answer = answer._replace(fault=answer.fault | level)
    if system.matrix is None or not problem.noises or system.m < ROWS_PER_FAULT:
        return answer
    may_imitate = is_crowded(policy, fit) & (fit.energy < policy.largest_residual)
    # A clear fit leaves the noise in its residual. Any other has taken some of the evidence up.
    needed = policy.hint_evidence * torch.where(draft.clear, 1.0, 0.5)
    for kind in (correlated, growing):
        evidence = evidence.fmax(kind.evidence(residual, residual + system.b))
    is_hinted = evidence > needed
    is_suspect = doubtful | is_hinted | may_imitate | answer.fault.bool() | problem.is_noise_imposed
    # A faint pattern that no noise model repays is no reason to distrust the answer.
    is_faint = answer.residual_norm.square() < policy.residuals_at_ease[1]
    fault = answer.fault & ~(int(Fault.OFFSET | Fault.OUTLIERS) * (is_faint & problem.may_err))
    answer = answer._replace(fault=fault)
    return for_some(is_suspect & problem.may_err, answer, or_modelled, answer, problem, signal)


def bare_fit(problem: Problem, draft: Draft) -> Answer:
    """In place of the review: the best sparse fit, even where an estimate would come closer."""
    x, zero = draft.fit.signal(problem.system.n), torch.zeros_like(draft.method)
    return Answer(x, draft.exact, draft.fit.energy.sqrt(), draft.noise_variance.sqrt(), zero, zero, zero)


def _answer(problem: Problem, draft: Draft, fault: Tensor, residual: Tensor | None = None) -> Answer:
    residual_norm = norm(problem.residual(draft.x) if residual is None else residual)
    return Answer(
        draft.x,
        draft.exact,
        residual_norm,
        draft.noise_variance.sqrt(),
        draft.method,
        torch.zeros_like(fault),
        fault,
    )


def _or_cautious(answer: Answer, problem: Problem, draft: Draft) -> Answer:
    draft = draft._replace(x=unsmeared(problem, draft))
    core, is_far = core_of(problem, draft)
    answer = answer._replace(x=draft.x)
    return for_some(is_far, answer, _or_lasso, answer, problem, draft, core)


def _or_lasso(answer: Answer, problem: Problem, draft: Draft, core: Core) -> Answer:
    x, is_needed = cautious(problem, draft, core)
    variance = problem.task(with_rank=False).residual_variance(core.fit.energy, core.fit.size)
    # If the core leaves no more than the noise, the draft was poor but the model may be right.
    is_wrong = variance > problem.policy.poor_fit**2 * draft.noise_variance
    pattern, _ = pattern_in(problem, core.residual, core.fit.size, is_needed)
    fault = pattern | is_wrong * int(Fault.WRONG_MODEL)
    lasso = draft._replace(x=x, noise_variance=variance, method=torch.full_like(fault, Method.LASSO))
    return choose(is_needed, _answer(problem, lasso, fault), answer)
