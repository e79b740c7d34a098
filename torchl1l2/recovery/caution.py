"""A cautious answer in place of one that has fitted the model's own error.

Let a few strong columns, the core, explain most of b. What they leave is either faint signal or an error in
the model: a kernel of the wrong width, coloured noise, a drift. Faint independent entries are as long as
their measurements. An error can only be imitated by columns that cancel, which makes x far longer than what
it explains. No measure of fit sees that, since the imitation predicts b very well.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import norm, seeded_normal, squared
from ..core.linalg import Padded
from ..core.model import Model
from ..engines.fit import Fit
from .evidence import median_of_fitted
from .problem import Draft, Method, Problem
from .selection import leans_on_short_columns
from .stages.greedy import fit_from_nothing


class Core(NamedTuple):
    fit: Fit
    residual: Tensor  # shows the model's error most plainly
    peak: Tensor  # max |A^H b|
    stands_out: Tensor  # from the columns that would come next
    amplification: Tensor  # the length of what the draft adds to the core, over that of its measurements
    leaves_baseline: Tensor
    is_outgrown: Tensor  # by a draft that has run off
    well_seen: Tensor  # see `_well_seen_share`


def is_doubtful(problem: Problem, draft: Draft) -> Tensor:
    """False where the draft needs no second look, as for a clear fit whose columns lie apart."""
    policy, fit = problem.policy, draft.fit
    # Even distant columns overlap if all are alike, so that is judged beside a pair of neighbours.
    neighbours = (1 - problem.system.sensing.coherence).reciprocal()
    apart = (policy.neighbourly_overlap * neighbours).clamp(min=policy.harmless_overlap)
    is_sparse = (draft.method == Method.LEAST_SQUARES) & (fit.size < policy.fullest * problem.system.m)
    is_sharp = is_sparse & (fit.weakest_gain > policy.trusted_edge * fit.energy)
    is_sound = is_sharp | (draft.clear & (median_of_fitted(fit, fit.variance) < apart))
    is_sound &= ~_cancels(problem, draft)
    return ~is_sound & (fit.energy < policy.largest_residual) & problem.may_err


def _cancels(problem: Problem, draft: Draft) -> Tensor:
    """Whether the fit is a crowd of entries that is far longer than what it explains."""
    fit, policy = draft.fit, problem.policy
    return (norm(fit.value) > policy.longest_answer) & (fit.size > policy.largest_core * problem.system.m)


def core_of(problem: Problem, draft: Draft) -> tuple[Core, Tensor]:
    """The core, and whether the draft is far enough from it to be compared with a cautious answer."""
    policy, unit, task = problem.policy, problem.system.with_unit_columns(), problem.task(with_rank=True)
    peak = unit.A.adjoint(unit.b).abs().amax(-1, keepdim=True)
    fit = core_fit(problem, peak)
    x, size = fit.signal(unit.n), fit.size
    residual, rest = unit.residual(x), draft.x - x

    next_gain = problem.groups.energy(-unit.A.adjoint(residual)).amax(-1, keepdim=True)
    gap = fit.weakest_gain / next_gain * (size / (size + 1)) ** policy.steepest_decay
    is_as_sparse = (draft.method == Method.LEAST_SQUARES) & (draft.fit.size <= size)
    stands_out = (gap > torch.where(draft.clear, policy.core_gaps[1], policy.core_gaps[0])) & ~is_as_sparse
    stands_out &= task.rank >= policy.few_rows[0] * task.threshold  # else gaps come by chance
    amplification = norm(rest) / norm(unit.A(rest))
    leaves_baseline = squared(residual.sum(-1, keepdim=True)) > policy.baseline_share * unit.m * fit.energy
    is_outgrown = (~draft.clear | _cancels(problem, draft)) & (
        norm(draft.x) > policy.longest_answer * norm(x).clamp(min=1)
    )
    well_seen = _well_seen_share(problem, rest, size)
    core = Core(fit, residual, peak, stands_out, amplification, leaves_baseline, is_outgrown, well_seen)
    is_suspect = stands_out & (leaves_baseline | (amplification > policy.amplification))
    return core, (is_outgrown | is_suspect | _hides(problem, draft, core)) & _can_amplify(problem)


def core_fit(problem: Problem, peak: Tensor) -> Fit:
    task = problem.task(with_rank=True)
    floor = (problem.policy.core_level * peak).square() * task.rank / task.threshold
    return fit_from_nothing(problem, task._replace(noise_energy=floor)).trimmed()


def _can_amplify(problem: Problem) -> Tensor | bool:
    """False for a regression on well separated variables, where no x is far longer than its measurements."""
    system = problem.system
    if system.matrix is None or system.m <= system.n:
        return True
    return system.sensing.unit.spectrum.values[:, :1] < problem.policy.least_harmless_eigenvalue


def cautious_lasso(problem: Problem, strong: Tensor, peak: Tensor) -> Tensor:
    """The lasso at a lam that tolerates such errors. `strong` is the core's signal."""
    policy = problem.policy
    lam = policy.cautious_lam * peak
    model = Model(lam, damping=torch.zeros_like(lam), nonnegative=problem.groups.nonnegative)
    x = problem.solve(model, strong, policy.solver_steps, policy.cautious_tol)
    # Where the two disagree on the columns, either may be wrong, and their mean halves the harm.
    return torch.where(norm(x - strong) > policy.disagreement * norm(strong), (x + strong) / 2, x)


def cautious(problem: Problem, draft: Draft, core: Core) -> tuple[Tensor, Tensor]:
    """The cautious lasso, and whether it should replace the draft."""
    policy, strong = problem.policy, core.fit.signal(problem.system.n)
    x = cautious_lasso(problem, strong, core.peak)

    share = _unexplained_share(problem, core.fit)
    is_amplified = core.amplification * share**policy.share_exponent > policy.amplification
    is_amplified &= ~(core.well_seen > policy.well_seen_shares[1])
    allowed = torch.where(core.leaves_baseline, policy.distances_from_core[1], policy.distances_from_core[0])
    is_far = norm(draft.x - strong) > allowed * norm(x - strong)
    strays = is_far & (core.stands_out & (is_amplified | core.leaves_baseline) | _hides(problem, draft, core))
    has_run_off = core.is_outgrown & (norm(draft.x) > policy.longest_answer * norm(x))
    return x, (strays | has_run_off) & ~leans_on_short_columns(problem, x, draft.x)


def _well_seen_share(problem: Problem, x: Tensor, core_size: Tensor) -> Tensor:
    """Of x's energy, in the half of the directions that A sees best. Independent entries have a half there.

    It is NaN, and so no evidence, if the directions are few, the core could take up many of the best, or x
    reaches into A's null space.
    """
    policy, spectrum = problem.policy, problem.system.sensing.unit.spectrum
    if not spectrum.is_known:
        return torch.full_like(x[:, :1].real, torch.nan)
    energies = squared(spectrum.A(x)) / norm(x).square() * (spectrum.resolved / spectrum.values)
    place = (spectrum.resolved * spectrum.counts).cumsum(-1)  # eigenvalues ascend
    rank = place[:, -1:]
    can_tell = (rank >= policy.few_rows[0] * problem.threshold) & (core_size < policy.largest_core * rank)
    can_tell = can_tell & (energies.sum(-1, keepdim=True) > policy.least_seen)
    return torch.where(can_tell, (energies * (2 * place > rank)).sum(-1, keepdim=True), torch.nan)


def _hides(problem: Problem, draft: Draft, core: Core) -> Tensor:
    """Whether nearly all that the draft adds to the core lies where A barely sees it."""
    return ~draft.clear & (core.well_seen < problem.policy.well_seen_shares[0])


def _unexplained_share(problem: Problem, fit: Fit) -> Tensor:
    """Of the measurements of independent entries. It is small if all columns are alike."""
    unit = problem.system.sensing.unit
    support = Padded(*(part.unsqueeze(1) for part in fit.support))
    probes = seeded_normal((problem.policy.probes, 1, unit.n), 0, unit.dtype, unit.device)
    images = [unit.A(probe.expand(len(fit.value), -1)) for probe in probes]
    left = torch.cat([unit.least_squares(support, image, problem.rounding)[1][:, 0] for image in images], -1)
    return left.sum(-1, keepdim=True) / norm(torch.cat(images, -1)).square()
