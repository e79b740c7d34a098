"""Seek the support and the noise model with the shortest joint code.

A's columns can imitate any noise, so the residual of a finished fit may not show it. Each model is therefore
fitted all along a greedy path. The best one whitens the problem, whose own path is then a better one.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import divide, norm
from ...core.batching import concatenate, for_some, take
from ...core.linalg import Padded
from ...core.system import System
from ...engines.fit import Fit, FitTask
from ...engines.numba import fit_with_numba
from ...noise import Whitening
from ...noise.whitening import MOST_TERMS, polynomials
from ...operators import Dense
from ..evidence import odds_of_a_tail
from ..problem import Problem
from ..selection import better_of, score
from ..stages import proposals
from ..stages.greedy import fit_from_largest, fit_from_nothing
from ..stages.host import on_host
from .candidate import Candidate, Point

_ROUNDS = 6  # at most; a round that saves less than a nat is the last
_PATH_STEP = 1.4  # between the sizes that are tried; the next round refines the support anyway
_MOST_OFFERED_ROWS = 1024  # beyond this, and beyond n, any fit leaves outliers in its residual
_PART_ENTRIES = 2**22  # of the whitened matrices that are held at once, one for each problem


class Found(NamedTuple):
    white: Candidate
    modelled: Candidate  # of infinite length where no model has shortened any code


@on_host
def find_noise(problem: Problem) -> Found:
    """For a matrix."""
    system = problem.system
    problem = problem._replace(noise_variance=None)  # a given level says nothing of the whitened noise
    size = max(1, _PART_ENTRIES // (system.m * system.n))
    return concatenate([_search(take(problem, slice(i, i + size))) for i in range(0, len(system), size)])


def _whitened(system: System, whitening: Whitening) -> System:
    assert system.matrix is not None
    if system.m < system.n:  # filtering is dearer than a product
        eye = torch.eye(system.m, dtype=system.b.dtype, device=system.b.device)
        matrix = whitening.apply(eye).mT @ system.matrix
    else:
        matrix = whitening.apply(system.matrix.mT).mT.contiguous()
    return System(Dense(matrix), whitening.whiten(system.b))


def _search(problem: Problem) -> Found:
    white = Candidate.white(problem, Point.at(problem, problem.system.zeros()))
    is_open = torch.ones_like(white.length, dtype=torch.bool)
    found = Found(white, white.ruled_out(is_open))
    for number in range(_ROUNDS):
        found, before = for_some(is_open, found, _round, problem, found, number), found
        if not problem.is_noise_imposed:  # give up a model that would trail white noise even without its fee
            is_behind = found.modelled.length > found.white.length + problem.policy.fault_evidence
            found = found._replace(modelled=found.modelled.ruled_out(is_behind))
        is_open = found.modelled.length < before.modelled.length - 1
    best = found.modelled
    return found._replace(modelled=for_some(best.length.isfinite(), best, _refitted, problem, best))


def _round(problem: Problem, found: Found, number: int) -> Found:
    path = _path(problem, found.modelled, number)
    points, count, _ = path.shape

    def shortest(each: Candidate) -> Candidate:
        return take(
            each, count * each.length.view(points, count).argmin(0) + torch.arange(count, device="cpu")
        )

    white = Candidate.white(problem, Point.at(problem, path))
    modelled = white.with_one_more_kind(problem)
    modelled = shortest(modelled.ruled_out(modelled.whitening.model == 0))
    modelled = for_some(modelled.length.isfinite(), modelled, Candidate.with_best_kinds, modelled, problem)
    return Found(found.white.or_shorter(shortest(white)), found.modelled.or_shorter(modelled))


def _path(problem: Problem, best: Candidate, number: int) -> Tensor:
    """Fits on ever more columns of the best support under this whitening, `(points, count, n)`."""
    system, whitening = _with_offered_columns(problem, best.whitening)
    posed, task, length = _posed(problem, system, whitening)
    fit, n = fit_from_nothing(posed, task), problem.system.n
    if number:
        fit = better_of(
            posed, task, fit, fit_from_largest(posed, task, pad(best.point.x.abs(), (0, system.n - n)))
        )
    fit = for_some(problem.is_coherent.expand_as(length), fit, _moved_locally, posed, task, fit, number)

    column, used = fit.trimmed().support
    basis, triangle = torch.linalg.qr((posed.system.columns(column) * used.unsqueeze(-1)).mT)
    shares = (posed.system.b.unsqueeze(1) @ basis.conj())[:, 0] * used * length
    steps = torch.linalg.solve_triangular(triangle + (~used).diag_embed(), shares.diag_embed(), upper=True)
    width = column.shape[-1]
    sizes = sorted(
        {0, width, *(min(width, round(_PATH_STEP**power)) for power in range(width.bit_length() * 3))}
    )
    values = pad(steps.cumsum(-1), (1, 0)).movedim(-1, 0)[sizes]
    return Padded(column.expand(values.shape), used).scatter(values, system.n)[..., :n]


def _with_offered_columns(problem: Problem, whitening: Whitening) -> tuple[System, Whitening]:
    """A's unit columns, with one for each polynomial and each row, which the whitening then need not drop.

    A's own would otherwise imitate a baseline or an outlier before it can show, and could never win back a
    row that has once been dropped.
    """
    system, matrix = problem.system, problem.system.sensing.unit.matrix
    assert matrix is not None
    offered = polynomials(min(MOST_TERMS, system.m), system.m, matrix)
    whitening = whitening._replace(terms=torch.zeros_like(whitening.terms))
    if system.m <= max(system.n, _MOST_OFFERED_ROWS):
        offered = torch.cat([offered, torch.eye(system.m, dtype=matrix.dtype, device=matrix.device)])
        whitening = whitening._replace(is_wild=torch.zeros_like(whitening.is_wild))
    offered = (offered / norm(offered)).T.expand(*matrix.shape[:-1], -1)
    parts = [matrix, offered, -offered] if problem.groups.nonnegative else [matrix, offered]
    return System(Dense(torch.cat(parts, -1)), system.b), whitening


def _posed(problem: Problem, system: System, whitening: Whitening) -> tuple[Problem, FitTask, Tensor]:
    """The problem of fitting the whitened system, and the length that its b had."""
    if whitening.dropped.any() or whitening.parameters.any():  # or else one matrix may serve all
        system = _whitened(system, whitening)
    length, groups = norm(system.b), replace(problem.groups, count=system.n)
    problem = problem._replace(system=System(system.sensing, divide(system.b, length)), groups=groups)
    task = problem.task(with_rank=False)
    return problem, task._replace(rank=task.rank - whitening.dropped), length


def _moved_locally(problem: Problem, task: FitTask, fit: Fit, number: int) -> Fit:
    """Among coherent columns, greedy growth is often off by a neighbour."""
    policy = problem.policy
    seeds = proposals.local_moves(problem, fit, policy.local_moves, number)
    fits = fit_with_numba(task, seeds, [policy.move_patience] * policy.local_moves)
    return better_of(problem, task, fit, fits.of_chain(score(problem, task, fits).argmin(-1, keepdim=True)))


def _refitted(problem: Problem, best: Candidate) -> Candidate:
    """Least squares under the candidate's own whitening, which was fitted after its x."""
    posed, task, length = _posed(problem, problem.system.with_unit_columns(), best.whitening)
    fit = fit_from_largest(posed, task, best.point.x.abs())
    x = fit.signal(posed.system.n) * posed.system.sensing.column_scale * length
    # The model is fitted again, as weights that came from another x would tell its support for free.
    point = Point.at(problem, x)
    selection = point.selection(problem)._replace(allowed=best.whitening.model)
    best = Candidate.of(problem, point, *selection.best(Whitening.white(point.residual)))
    # What a fit leaves of a signal that fades into the noise is more of that signal, whatever its colour.
    fades = odds_of_a_tail(problem.policy, task, fit, fit.size) > problem.policy.clear_evidence
    return best if problem.is_noise_imposed else best.ruled_out(fades | (best.whitening.model == 0))
