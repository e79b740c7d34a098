"""The stages of `recover`, each taking only the problems that the one before left open.

1. One greedy fit.
2. A search for a better sparse fit, starting with the L1/L2 solution.
3. Where no sparse fit can be trusted, the best of several shrinkage estimates.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, norm
from ..core.batching import choose, concatenate, put, take
from ..core.system import System
from ._estimate import Estimate, tune_damping, tune_lam
from ._fit import Fit, Target
from ._posterior import posterior_mean
from ._search import Budget, Lead, first_fit, is_trusted, patience, search
from ._spectrum import Spectrum
from ._verdict import Verdict, judge

_HARD_WIDTH = 8  # the later stages hold this many signal-sized tensors per problem where the first holds one
_FAVOUR = 2.0  # risks are noisy, so the better bet of two estimates wins unless its risk is this much higher


class Answer(NamedTuple):
    x: Tensor
    exact: Tensor
    noise: Tensor
    residual_norm: Tensor


def answer(target: Target, budget: Budget, on_done: Callable[[int], object]) -> Answer:
    fit = first_fit(target)
    verdict = judge(target, fit)
    result = _from_fit(target, fit, verdict)
    rows = _open_rows(target, fit, verdict, budget)
    on_done(len(target.system) - len(rows))
    if len(rows) == 0:
        return result
    target = take(target, rows)
    unit = target.with_unit_columns()
    lead = Lead(take(fit, rows), take(verdict, rows), unit.zeros())
    lead = search(target, unit, lead, budget, range(min(1, budget.rounds)))
    if lead.verdict.exact.all():
        on_done(len(rows))
        return put(result, rows, _from_fit(target, lead.fit, lead.verdict))

    spectrum = Spectrum.of(target, unit)
    if spectrum is not None:
        target = target._replace(rows=spectrum.independent_rows(target), rank_known=True)
        lead = lead._replace(verdict=judge(target, lead.fit))
    parts = []
    for chunk in unit.chunks(_HARD_WIDTH * unit.n):
        parts.append(
            _answer_hard(
                take(target, chunk), take(unit, chunk), take(spectrum, chunk), take(lead, chunk), budget
            )
        )
        on_done(len(parts[-1].x))
    return put(result, rows, concatenate(parts))


def _open_rows(target: Target, fit: Fit, verdict: Verdict, budget: Budget) -> Tensor:
    settled = is_trusted(target, fit, verdict) & (patience(target, fit, verdict, budget.rounds) == 0)
    return (~settled)[:, 0].nonzero()[:, 0]


def _from_fit(target: Target, fit: Fit, verdict: Verdict) -> Answer:
    noise = (fit.energy / (target.rows - fit.size).clamp(min=1)).sqrt()
    return Answer(
        fit.signal(target.system.n),
        verdict.exact,
        noise * (fit.energy > target.rounding**2),
        fit.energy.sqrt(),
    )


def _answer_hard(
    target: Target, unit: System, spectrum: Spectrum | None, lead: Lead, budget: Budget
) -> Answer:
    fit, verdict, _ = search(target, unit, lead, budget, range(1, budget.rounds))
    result = _from_fit(target, fit, verdict)
    rows = (~is_trusted(target, fit, verdict))[:, 0].nonzero()[:, 0]
    if len(rows) == 0:
        return result
    # Each doubtful column was picked from many, which spends far more than one degree of freedom.
    sparse = Estimate.cross_validated(
        result.x, fit.energy, fit.size + target.threshold * verdict.doubt, target.rows
    )
    sparse = sparse._replace(noise=result.noise)
    open_target, sparse = take(target, rows), take(sparse, rows)
    shrunk = _shrinkage_estimate(open_target, take(unit, rows), take(spectrum, rows), sparse)
    x, _, noise = _or_in_given_units(open_target, shrunk, sparse)
    # An estimate well within the sparse fit's own error bars only confirms that fit.
    error = result.noise.square() * (fit.variance * (fit.value != 0)).sum(-1, keepdim=True)
    confirms = norm(x - result.x[rows]).square() < 0.5 * error[rows]
    estimate = Answer(x, result.exact[rows], noise, norm(take(unit, rows).residual(x)))
    return put(result, rows, choose(confirms, take(result, rows), estimate))


def _or_in_given_units(target: Target, shrunk: Estimate, sparse: Estimate) -> Estimate:
    """Where column norms differ, also shrink x in its given units, and prefer that unless clearly worse.

    A short column may stand for an entry in large units, or for one that the measurements barely see, such as
    fine detail in an image. Scaling the latter up would blow noise up with it.
    """
    lengths = divide(torch.ones_like(target.scale), target.scale)
    typical = norm(lengths) / (lengths > 0).sum(-1, keepdim=True).to(lengths.dtype).sqrt()
    rows = (target.scale * lengths.amax(-1, keepdim=True) > 2).any(-1).nonzero()[:, 0]
    if len(rows) == 0:
        return shrunk
    ratio = (lengths / typical)[rows]  # of an entry for unit columns to one for uniformly scaled columns
    uniform = take(target._replace(scale=(lengths > 0) / typical), rows)
    system, sparse = uniform.with_unit_columns(), take(sparse, rows)
    sparse = sparse._replace(x=divide(sparse.x, ratio))
    other = _shrinkage_estimate(uniform, system, Spectrum.of(uniform, system), sparse)
    other = other._replace(x=other.x * ratio)
    return put(shrunk, rows, choose(other.risk < _FAVOUR * shrunk.risk[rows], other, take(shrunk, rows)))


def _shrinkage_estimate(
    target: Target, unit: System, spectrum: Spectrum | None, sparse: Estimate
) -> Estimate:
    lasso, lam = tune_lam(target, unit)
    best = tune_damping(target, unit, lasso, lam).or_better(sparse)
    if spectrum is None:
        return best
    posterior = posterior_mean(target, spectrum, sparse.x)
    best = choose(posterior.risk < _FAVOUR * torch.minimum(lasso.risk, sparse.risk), posterior, best)
    if target.noise is None or target.nonnegative:
        return best
    # Exact data puts the signal on the plane Ax = b, so a projection on it can only come closer.
    correction = spectrum.system.A.adjoint(divide(spectrum.system.residual(best.x), spectrum.power))
    return best._replace(x=best.x - correction * (target.noise == 0))
