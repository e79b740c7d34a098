"""The lasso, in place of an answer that has imitated an error in A, such as a kernel of the wrong width.

Let a few strong columns explain most of b. If they leave faint signal, its entries are independent, and so
about as long as their measurements. An error can only be imitated by entries that cancel, which makes them
far longer. No code length sees that, since the imitation predicts b very well.
"""

import torch
from torch import Tensor

from ...common.tensors import norm, seeded_normal
from ...core.batching import choose, for_some
from ...core.linalg import Padded
from ...core.model import Model
from ...core.system import System
from ...engines.fit import Fit
from ...engines.numba import fit_with_band
from ..diagnosis import Fault
from ..evidence import median_of_fitted
from ..problem import Answer, Draft, Method, Problem
from ..selection import leans_on_short_columns
from ..stages.greedy import fit_from_nothing
from ..stages.host import on_host


def may_imitate(problem: Problem, draft: Draft) -> Tensor:
    """False for a fit that ends well above its residual, and for a clear one whose columns lie apart."""
    policy, fit = problem.policy, draft.fit
    # Even distant columns overlap if all are coherent, so that is judged beside a pair of neighbours.
    neighbours = (1 - problem.system.sensing.coherence).reciprocal()
    apart = (policy.neighbourly_overlap * neighbours).clamp(min=policy.harmless_overlap)
    is_sparse = (draft.method == Method.LEAST_SQUARES) & (fit.size < policy.fullest * problem.system.m)
    is_sharp = is_sparse & (fit.weakest_gain > policy.trusted_edge * fit.energy)
    is_sound = is_sharp | (draft.clear & (median_of_fitted(fit, fit.variance) < apart))
    is_crowd = (norm(fit.value) > policy.longest_answer) & (fit.size > policy.largest_core * problem.system.m)
    return (~is_sound | is_crowd) & (fit.energy < policy.largest_residual) & problem.may_err


@on_host
def or_lasso(problem: Problem, answer: Answer) -> Answer:
    policy, task = problem.policy, problem.task(with_rank=True)
    floor = (policy.strong_level * _peak(problem)).square() * task.rank / task.threshold
    strong = fit_from_nothing(problem, task._replace(noise_energy=floor)).trimmed()
    weak = answer.x * (strong.signal(problem.system.n) == 0)
    # An imitation takes at least one further column for each strong one.
    is_many = answer.x.count_nonzero(-1).unsqueeze(-1) >= 2 * strong.size
    amplification = for_some(is_many, 0 * strong.energy, _amplification, problem, strong, weak)
    return for_some(amplification > policy.amplification, answer, _or_nearer, answer, problem, strong)


def fallback_lasso(problem: Problem, start: Tensor) -> Tensor:
    """At a lam that tolerates such errors."""
    policy = problem.policy
    lam = policy.fallback_lam * _peak(problem)
    model = Model(lam, damping=torch.zeros_like(lam))
    return problem.solve(model, start, policy.solver_steps, policy.fallback_tol)


def _or_nearer(answer: Answer, problem: Problem, strong: Fit) -> Answer:
    """The lasso, if it stays clearly nearer to the strong columns' fit."""
    policy, anchor = problem.policy, strong.signal(problem.system.n)
    x = fallback_lasso(problem, anchor)
    strays = norm(answer.x - anchor) > policy.straying * norm(x - anchor)
    noise = problem.task(with_rank=False).residual_variance(strong.energy, strong.size).sqrt()
    lasso = Answer.of_fit(x, norm(problem.residual(x)), noise)
    # If the strong columns leave no more than the noise, the answer was poor but A may be right.
    fault = (noise > policy.poor_fit * answer.noise) * int(Fault.WRONG_MODEL)
    lasso = lasso._replace(method=lasso.method + Method.LASSO, fault=fault | answer.fault & int(Fault.HINTED))
    return choose(strays & ~leans_on_short_columns(problem, x, answer.x), lasso, answer)


def _peak(problem: Problem) -> Tensor:
    return problem.system.sensing.unit.A.adjoint(problem.system.b).abs().amax(-1, keepdim=True)


def _amplification(problem: Problem, strong: Fit, x: Tensor) -> Tensor:
    """x's length over that of its measurements outside the strong span. Independent entries have 1."""
    unit = problem.system.sensing.unit
    columns = torch.where(strong.support.used, strong.column, -1)
    support = Padded(*(part.unsqueeze(1) for part in strong.support))

    def gain(entries: Tensor) -> Tensor:
        if unit.band is not None:  # its columns, written out, would take memory quadratic in its length
            system = System(problem.system.sensing, unit.A(entries))
            left = fit_with_band(problem.task(with_rank=False)._replace(system=system), columns, -1.0).energy
            return left / norm(entries).square()
        return (
            unit.least_squares(support, unit.A(entries), problem.rounding)[1][:, 0] / norm(entries).square()
        )

    probes = seeded_normal((problem.policy.probes, 1, unit.n), 0, unit.dtype, unit.device)
    return (torch.stack([gain(probe.expand_as(x)) for probe in probes]).mean(0) / gain(x)).sqrt()
