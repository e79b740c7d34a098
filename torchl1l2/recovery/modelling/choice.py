"""From the stages' draft to the answer under the model that suits b best."""

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import for_some
from ...noise import correlated, growing
from ...noise.whitening import ROWS_PER_FAULT
from ..diagnosis import Fault, noise_level_fault, pattern_in
from ..evidence import is_crowded, is_natural
from ..fitting import with_exact_data_fitted
from ..problem import Answer, Draft, Method, Problem
from ..smearing import unsmeared
from .lasso import may_imitate, or_lasso
from .noise import or_modelled
from .square import or_exact_solution


def best_model(problem: Problem, draft: Draft) -> Answer:
    answer = Answer.of_fit(draft.x, draft.fit.energy.sqrt(), draft.noise_variance, draft.exact)
    return for_some(~draft.exact, answer, _of_inexact, problem, draft)


def _of_inexact(problem: Problem, draft: Draft) -> Answer:
    system, fit = problem.system, draft.fit
    signal, drafted = fit.signal(system.n), draft.x
    residual = problem.residual(signal)
    fault, evidence = pattern_in(problem, residual, fit.size, draft.clear)
    has_estimates = bool(draft.method.any())
    if system.matrix is not None and has_estimates:
        draft = draft._replace(x=for_some(draft.method.bool(), draft.x, unsmeared, problem, draft.x))
    if system.matrix is None:
        draft = draft._replace(x=with_exact_data_fitted(problem, draft.x))
        if fault.any():  # what a sparse fit leaves of a natural signal gathers in a few rows
            fault = fault * ((draft.method == Method.LEAST_SQUARES) | ~is_natural(problem.policy, draft.x))
    draft = draft._replace(clear=draft.clear & (fault == Fault.NONE))
    if problem.noise_variance is None and system.m == system.n and system.sensing.unit.spectrum.is_known:
        draft, is_ambiguous = or_exact_solution(problem, draft)
        fault = torch.where(is_ambiguous, Fault.AMBIGUOUS.value, fault)

    left = norm(problem.residual(draft.x) if has_estimates or draft.x is not drafted else residual)
    if problem.noise_variance is not None:
        fault = fault | noise_level_fault(problem, left, fit.energy, fit.size)
    answer = Answer.of_fit(draft.x, left, draft.noise_variance.sqrt())._replace(
        method=draft.method, fault=fault
    )
    doubtful = may_imitate(problem, draft)
    if system.matrix is not None and problem.noises and system.m >= ROWS_PER_FAULT:
        is_suspect = doubtful | fault.bool() | _hints_at_noise(problem, draft, residual, evidence)
        # A faint pattern that no noise model repays is no reason to distrust the answer.
        is_faint = (left.square() < problem.policy.residuals_at_ease[1]) & problem.may_err
        answer = answer._replace(fault=fault & ~(int(Fault.OFFSET | Fault.OUTLIERS) * is_faint))
        answer = for_some(is_suspect & problem.may_err, answer, or_modelled, answer, problem, signal)
    if problem.groups.nonnegative or problem.is_noise_imposed:  # a sign leaves entries no way to cancel
        return answer
    return for_some(doubtful, answer, or_lasso, answer, problem)


def _hints_at_noise(problem: Problem, draft: Draft, residual: Tensor, evidence: Tensor) -> Tensor:
    """A clear fit leaves the noise in its residual. Any other has taken some of the evidence up."""
    policy = problem.policy
    for kind in (correlated, growing):
        evidence = evidence.fmax(kind.evidence(residual, residual + problem.system.b))
    is_hinted = evidence > policy.hint_evidence * torch.where(draft.clear, 1.0, 0.5)
    may_hide = is_crowded(policy, draft.fit) & (draft.fit.energy < policy.largest_residual)
    return is_hinted | may_hide | problem.is_noise_imposed
