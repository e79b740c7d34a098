"""`robust`: find the wild measurements, and answer without them.

An outlier is a row that the others contradict. So each round answers on the rows that are trusted, and then
judges every row anew by its residual, until the verdicts stand.
"""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from ...common.tensors import divide, median_of, seeded_normal, squared
from ...noise import NoiseModel
from ...operators.batches import rows_in_use
from ..options import Options
from ..problem import Method
from .coding import best_whitening
from .data import Data, Found
from .parts import Shared
from .suspects import first_suspects
from .verdicts import Solve, until_verdicts_stand

_FALSE_SHARE = 0.05  # of the flagged rows; it is also the chance of flagging any where none is wild
_LEAST_SPARE = 0.3  # of the rows; an estimate that follows b more closely tells too little of its own error
_BULK_TAIL = 0.003  # the noise level rests on the rows within three deviations, as the median alone is rough


def without_outliers(data: Data, options: Options, solve: Solve, widened: Shared | None) -> Found:
    with torch.no_grad():
        data = data if options.intercept else data.without(_is_padding(data))
        suspects = first_suspects(data, options, widened)

    def judge(found: Found, left_out: Tensor) -> Tensor:
        return _stand_out(data, *_residual_energies(data, options, found, left_out))

    found, outliers = until_verdicts_stand(data, solve, solve(data.without(suspects)), suspects, judge)
    exact = found.answer.exact
    if not options.is_shaped and exact.any():
        with torch.no_grad():
            exact = exact & ~_is_ambiguous(data, found.answer.x, outliers)
    return found._replace(answer=found.answer._replace(exact=exact), outliers=outliers)


def _is_padding(data: Data) -> Tensor:
    """Rows that are 0 in both A and b, unless all are."""
    is_padding = ~rows_in_use(data.A, data.b) & (data.b == 0)
    return is_padding & data.without(is_padding).weights.any(-1, keepdim=True)


def _is_ambiguous(data: Data, x: Tensor, outliers: Tensor) -> Tensor:
    """Whether an entry in use could be an outlier, or the reverse, since at most one sound row sees it."""
    probe = seeded_normal((data.A.shape[0],), 0, data.b.real.dtype, data.b.device)
    is_sound = data.without(outliers).weights > 0
    one, first, second = (data.A.adjoint((probe**power * is_sound).to(data.b.dtype)) for power in range(1, 4))
    is_alone = (one * second - first**2).abs() <= torch.finfo(probe.dtype).eps ** 0.5 * squared(first)
    return (is_alone & ((x != 0) | (data.A.adjoint((probe * outliers).to(data.b.dtype)) != 0))).any(-1)


def _residual_energies(
    data: Data, options: Options, found: Found, left_out: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's squared residual, the least variance to judge it by, and the fit's spare rows."""
    answer, trusted, tiny = found.answer, data.without(left_out), torch.finfo(data.b.dtype).tiny
    count = trusted.weights.count_nonzero(-1).unsqueeze(-1)
    unit = (trusted.b * trusted.weights).abs().amax(-1, keepdim=True).clamp(min=tiny)
    energy = squared(found.residual * data.weights / unit)
    variance = (answer.noise.unsqueeze(-1) / unit).square()

    # A fit spends a row on each entry. What an estimate spends shows in how little of the noise it leaves.
    is_fit = (answer.method == Method.LEAST_SQUARES).unsqueeze(-1)
    cost = 0.5 if data.b.is_complex() and not answer.x.is_complex() else 1.0
    by_fit = count - cost * answer.x.count_nonzero(-1).unsqueeze(-1) - int(options.intercept)
    by_estimate = energy.masked_fill(left_out, 0).sum(-1, keepdim=True) / variance.clamp(min=tiny)
    spare = torch.where(is_fit, by_fit, by_estimate.minimum(count).maximum(_LEAST_SPARE * count)).clamp(min=1)
    # A row that was left out would have kept this share of its residual, had it been fitted.
    energy = (
        energy * torch.where(left_out, (spare / count).square(), 1) / _growth(data, left_out, options, found)
    )
    least = variance * spare / count * (~is_fit | (data.noise is not None))
    return energy, least.maximum(options.rounding(0.0) ** 2 * count), spare


def _growth(data: Data, left_out: Tensor, options: Options, found: Found) -> Tensor:
    """Each row's variance over the mean, if that is more. Among counts, a peak's top is no outlier."""
    if len(data.b) == 0:
        return data.weights
    none = torch.zeros_like(found.answer.noise_model)
    # A weight that is all but 0 takes no part in the fit, and still gets its factor.
    weights = torch.where(left_out, torch.finfo(data.weights.dtype).eps * data.weights, data.weights)
    model, _ = best_whitening(
        data._replace(weights=weights), options, found, none, none + int(NoiseModel.POISSON)
    )
    return divide(weights, model.weights).square().clamp(min=1)


def _stand_out(data: Data, energy: Tensor, least_variance: Tensor, spare: Tensor) -> Tensor:
    """By Benjamini and Hochberg's rule: the more outliers there are, the less each has to stand out."""
    present, freedom = data.weights > 0, 2 if data.b.is_complex() else 1
    is_telling = present & (data.b != 0)  # empty counts would pass for noise of size 0
    variance = median_of(energy, is_telling) / _quantile(0.5, freedom)
    is_bulk = is_telling & (energy <= _quantile(_BULK_TAIL, freedom) * variance)
    variance = torch.where(is_bulk, energy, 0).sum(-1, keepdim=True) / is_bulk.sum(-1, keepdim=True)
    ordered = (energy * present).sort(descending=True).values
    # The logarithm turns Student's tail into nearly that of a known variance.
    significance = spare * (ordered / (spare * variance.maximum(least_variance))).log1p()
    chance = (-significance).exp() if freedom == 2 else torch.erfc((significance / 2).sqrt())
    share = torch.arange(1, energy.shape[-1] + 1, device=energy.device) / present.sum(-1, keepdim=True)
    passes = (chance < _FALSE_SHARE * share) & (share < 0.5)
    return present & (energy >= torch.where(passes, ordered, torch.inf).amin(-1, keepdim=True))


def _quantile(share: float, freedom: int) -> float:
    """The energy that this share of the entries of unit white noise exceeds."""
    return -math.log(share) if freedom == 2 else NormalDist().inv_cdf(share / 2) ** 2
