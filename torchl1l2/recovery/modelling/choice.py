"""From the stages' draft to the answer under the model that suits b best."""

from functools import reduce

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import for_some
from ...noise.whitening import ROWS_PER_FAULT
from ..diagnosis import Fault, noise_level_fault
from ..evidence import is_crowded
from ..fitting import with_exact_data_fitted
from ..problem import Answer, Draft, Problem
from ..smearing import unsmeared
from .lasso import may_imitate, or_lasso
from .noise import or_modelled
from .square import or_exact_solution


def best_model(problem: Problem, draft: Draft) -> Answer:
    answer = Answer.of_fit(draft.x, draft.fit.energy.sqrt(), draft.noise_variance, draft.exact)
    return for_some(~draft.exact, answer, _of_inexact, problem, draft)


def _of_inexact(problem: Problem, draft: Draft) -> Answer:
    system, fit, fault = problem.system, draft.fit, torch.zeros_like(draft.method)
    if system.matrix is None:
        draft = draft._replace(x=with_exact_data_fitted(problem, draft.x))
    else:
        draft = draft._replace(x=for_some(draft.method.bool(), draft.x, unsmeared, problem, draft.x))
    if problem.noise_variance is None and system.m == system.n and system.sensing.unit.spectrum.is_known:
        draft, is_ambiguous = or_exact_solution(problem, draft)
        fault = is_ambiguous * int(Fault.AMBIGUOUS)
    left = norm(problem.residual(draft.x))
    if problem.noise_variance is not None:
        fault = noise_level_fault(problem, left, fit.energy, fit.size)
    answer = Answer.of_fit(draft.x, left, draft.noise_variance.sqrt())
    answer = answer._replace(method=draft.method, fault=fault)

    doubtful = may_imitate(problem, draft)
    if system.matrix is not None and problem.noises and system.m >= ROWS_PER_FAULT:
        answer = _under_best_noise(problem, draft, answer, doubtful)
    if problem.groups.nonnegative or problem.is_noise_imposed:  # a sign leaves entries no way to cancel
        return answer
    return for_some(doubtful, answer, or_lasso, problem, answer)


def _under_best_noise(problem: Problem, draft: Draft, answer: Answer, doubtful: Tensor) -> Answer:
    """A clear fit leaves the noise in its residual. Any other has taken some of the evidence up."""
    policy, signal = problem.policy, draft.fit.signal(problem.system.n)
    residual, tests = (
        problem.residual(signal),
        dict.fromkeys(kind.evidence for kind in problem.noises.values()),
    )
    evidence = reduce(torch.fmax, (test(residual, residual + problem.system.b) for test in tests))
    least_evidence = torch.where(draft.clear, policy.fault_evidence, policy.hint_evidence / 2)
    is_hinted = (evidence > least_evidence) & problem.may_err
    may_hide = is_crowded(policy, draft.fit) & (draft.fit.energy < policy.largest_residual)
    is_suspect = is_hinted | doubtful | may_hide | answer.fault.bool() | problem.is_noise_imposed
    answer = answer._replace(fault=answer.fault | (is_hinted & ~draft.clear) * int(Fault.HINTED))
    return for_some(is_suspect & problem.may_err, answer, or_modelled, answer, problem, signal)
