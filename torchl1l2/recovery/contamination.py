"""A rival account of b: a sparse signal, a few wild measurements and a smooth baseline.

A's columns can imitate the last two, and several outliers hide one another, so a fit's residual may not show
them. A sparse fit that is offered columns for them does.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import norm, squared
from ..core.batching import concatenate, take
from ..core.system import System
from ..engines.fit import Fit
from ..operators import Dense
from .diagnosis import Fault, evidence_of, is_foreign
from .evidence import is_clear
from .exactness import is_exact
from .problem import Problem
from .selection import score
from .stages.greedy import fit_from_nothing


class Rival(NamedTuple):
    x: Tensor
    noise_variance: Tensor
    is_complete: Tensor  # whether only noise is left
    fault: Tensor  # none unless it accounts for b far better than A's columns alone


def can_have_rival(problem: Problem) -> bool:
    system, policy = problem.system, problem.policy
    return system.matrix is not None and system.m <= max(policy.most_rival_rows, system.n)


def rival_of(problem: Problem, fit: Fit) -> Rival:
    system = problem.system
    if system.sensing.is_shared:
        return _rival_of(problem, fit)
    chunks = system.chunks(system.m + system.n)
    return concatenate([_rival_of(take(problem, chunk), take(fit, chunk)) for chunk in chunks])


def _rival_of(problem: Problem, fit: Fit) -> Rival:
    m, n = problem.system.m, problem.system.n
    wider, rows = _widened(problem)
    task = wider.task(with_rank=False)
    rival = fit_from_nothing(wider, task).trimmed()
    x, variance = rival.signal(wider.system.n)[:, :n], task.residual_variance(rival.energy, rival.size)

    # The whole fit must be better, and each further column must be needed.
    gain = problem.groups.freedom / 2 * m * (score(wider, task, fit) - score(wider, task, rival))
    significance = squared(rival.value) / (rival.variance * task.noise_variance(rival.energy, rival.size))
    evidence = evidence_of(problem, significance, task.rank - rival.size).minimum(gain)
    counts = (evidence > problem.policy.fault_evidence) & (rival.column >= n)
    row = rows[(rival.column - n).relu()]
    fault = (counts & (row >= 0)).any(-1, keepdim=True) * int(Fault.OUTLIERS)
    fault |= (counts & (row < 0)).any(-1, keepdim=True) * int(Fault.OFFSET)
    if not fault.any():  # which spares the wider matrix's spectrum
        return Rival(x, variance, fault.bool(), fault)

    is_complete = is_exact(wider, rival) | is_clear(wider, task, rival)
    strongest = row.gather(-1, (squared(rival.value) * counts).argmax(-1, keepdim=True))
    own_variance = task.residual_variance(fit.energy, fit.size).clamp(min=problem.rounding**2)
    is_native = ~problem.is_coherent & (own_variance < problem.policy.native_excess * variance)
    is_native &= norm(x - fit.signal(n)) > problem.policy.disagreement
    is_telling = (is_complete | is_foreign(problem, strongest.relu(), strongest < 0)) & ~is_native
    return Rival(x, variance, is_complete, fault * (is_telling & ~problem.has_repeats()))


def _widened(problem: Problem) -> tuple[Problem, Tensor]:
    """The problem with the further columns, and the row that each stands for, or -1 for the baseline's."""
    matrix, policy, m = problem.system.sensing.unit.matrix, problem.policy, problem.system.m
    assert matrix is not None
    spikes = torch.eye(m, dtype=matrix.real.dtype, device=matrix.device)
    degrees = torch.arange(min(policy.baseline_terms, 1 + m // policy.rows_per_term), device=matrix.device)
    angles = torch.linspace(-1, 1, m, dtype=spikes.dtype, device=matrix.device).acos()
    further = torch.cat([spikes, (degrees.unsqueeze(-1) * angles).cos()])  # Chebyshev's polynomials
    rows = pad(torch.arange(m, device=matrix.device), (0, len(degrees)), value=-1)
    if problem.groups.nonnegative:
        further, rows = torch.cat([further, -further]), rows.repeat(2)
    further = (further / norm(further)).T.to(matrix.dtype)
    matrix = torch.cat([matrix, further.expand(*matrix.shape[:-1], -1)], -1)
    groups = replace(problem.groups, count=matrix.shape[-1])
    return problem._replace(system=System(Dense(matrix), problem.system.b), groups=groups), rows
