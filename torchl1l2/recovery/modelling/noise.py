"""Choose between the answer for white noise and the fit under another noise model."""

from functools import reduce

import torch
from torch import Tensor

from ...common.tensors import divide, norm, seeded_normal, squared
from ...core.batching import choose, for_some
from ...noise.whitening import MOST_TERMS, ROWS_PER_FAULT, Whitening
from ..evidence import likelihood_at
from ..problem import Answer, Problem
from .candidate import Candidate, Point
from .search import Found, find_noise

_DECADES = 7  # of the share of white noise beside faint entries, down to what single precision resolves


def or_modelled(answer: Answer, problem: Problem, fit: Tensor) -> Answer:
    """`fit` is the best sparse one for white noise, whether or not that is the answer."""
    found = find_noise(problem)
    return for_some(found.modelled.length.isfinite(), answer, _or_found, answer, problem, fit, found)


def _or_found(answer: Answer, problem: Problem, fit: Tensor, found: Found) -> Answer:
    (x, _, residual), whitening, length = found.modelled
    left = norm(whitening.only_dropping().whiten(residual))
    spare = problem.system.m - whitening.dropped - x.count_nonzero(-1).unsqueeze(-1)
    modelled = Answer.of_fit(x, norm(residual), left / spare.clamp(min=1).sqrt())
    modelled = modelled._replace(noise_model=whitening.model)
    if problem.is_noise_imposed:
        return modelled
    points = found.white.point, found.modelled.point, Point.at(problem, fit)
    wins = length < reduce(torch.minimum, (_white_length(problem, point) for point in points))
    # Faint entries of one sign have a mean too, which costs a column. A baseline is the same to many an A.
    centred = _white_length(problem, _less_their_mean(problem, found.modelled.point))
    wins &= (length < centred + problem.groups.freedom / 2 * problem.threshold) | (whitening.terms > 0)
    wins &= _leaves_a_signal(problem, found.modelled) & _is_independent(problem, found.modelled)
    wins &= whitening.is_wild.sum(-1, keepdim=True) < problem.system.m // ROWS_PER_FAULT  # or they are no few
    if problem.groups.nonnegative:  # such columns can have imitated only the upper half of the noise
        wins &= left.square() < 2 * answer.residual_norm.square()
    return choose(wins & ~problem.has_repeats(), modelled, answer)


def _leaves_a_signal(problem: Problem, modelled: Candidate) -> Tensor:
    """Any natural signal can be coded as a few slow columns and coloured noise, which is no recovery of it.

    So the fit, beyond what a baseline could be, must outweigh the noise. It need do so only after whitening
    if no column resembles the noise.
    """
    (_, fitted, residual), whitening, _ = modelled
    terms = torch.full_like(whitening.terms, min(MOST_TERMS, problem.system.m // ROWS_PER_FAULT))

    def outweighs(under: Whitening) -> Tensor:
        return norm(under.whiten(residual)) < norm(under._replace(terms=terms).whiten(fitted))

    likeness = squared(problem.system.sensing.unit.A.adjoint(divide(residual, norm(residual))))
    is_foreign = problem.system.m * likeness.amax(-1, keepdim=True) < problem.threshold
    return outweighs(whitening.only_dropping()) | (outweighs(whitening) & is_foreign & ~problem.is_coherent)


def _is_independent(problem: Problem, modelled: Candidate) -> Tensor:
    """Noise does not know where the signal is, so its filter harms x about as much as a shuffled x.

    A filter that leaves under half of that has been fitted to more of the signal, such as the leakage around
    a tone that lies between two columns.
    """
    (x, _, _), whitening, _ = modelled
    order = seeded_normal((problem.policy.probes, x.shape[-1]), 0, x.real.dtype, x.device).argsort()
    measured = problem.system.sensing.unit.A(torch.cat([x[None], x[:, order].movedim(1, 0)])).movedim(0, 1)
    kept = divide(norm(whitening.apply(measured)), norm(whitening.unfiltered().apply(measured)))
    return 2 * kept[:, 0] >= kept[:, 1:].mean(1)


def _less_their_mean(problem: Problem, point: Point) -> Point:
    flat = problem.system.sensing.unit.A(torch.ones_like(point.x))
    share = divide((flat.conj() * point.residual).sum(-1, keepdim=True), norm(flat).square())
    return point._replace(residual=point.residual - share * flat)


def _white_length(problem: Problem, point: Point) -> Tensor:
    """With the residual taken for white noise and, if that is shorter, the measurements of faint entries."""
    residual = divide(point.residual, norm(point.residual))
    shares = 0.1 ** torch.linspace(
        0, _DECADES, 2 * _DECADES + 1, dtype=residual.real.dtype, device=residual.device
    )
    return (
        Candidate.white(problem, point).length
        - likelihood_at(problem, residual, shares).amax(-1, keepdim=True).relu()
    )
