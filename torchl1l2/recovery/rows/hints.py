"""Which kinds of noise are worth fitting, after a prior that does not seek them itself.

A residual may hold signal that the prior has missed. So, unless it is known to be all noise, a kind counts
only if the measurements of such signal would not look like it.
"""

import math
from functools import reduce
from itertools import cycle
from operator import or_
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.precision import full_precision
from ...common.tensors import in_precision, norm, seeded_normal
from ...core.sensing import Sensing
from ...core.units import length_of
from ...noise import NoiseModel, Noises
from ...noise.whitening import ROWS_PER_FAULT
from ...operators import Operator
from ..diagnosis import Fault
from ..options import Options
from ..priors import Call, Prior
from ..problem import Answer, Method

_LEAST_GAIN = 0.1  # of a fit's squared error, for a trial. A long signal shows the slightest misfit


class Hints(NamedTuple):
    """Kinds of noise as flags, for each problem."""

    shown: Tensor  # by the residual or by b, or imposed by the caller
    possible: Tensor  # beside those
    is_in_b: Tensor  # whether b shows a kind, which x may then have imitated
    needs_fit: Tensor  # whether only a sparse fit can bear a kind out, as signal would show it too


def is_white(call: Call, prior: Prior, answer: Answer) -> bool:
    """Whether an answer to the data as it stands is final."""
    if prior.finds_noise(call.A):
        is_hinted = answer.fault.count_nonzero() and (answer.fault & int(Fault.HINTED)).any()
        return not (is_hinted or answer.noise_model.count_nonzero())
    with torch.no_grad(), full_precision(call.b.device):
        x = in_precision(answer.x, torch.promote_types(answer.x.dtype, torch.float32))
        return not hints_of(call.A, call.b, call.A(x), 1.0, prior, answer, call.options).shown.any()


def hints_of(
    A: Operator,
    b: Tensor,
    fitted: Tensor,
    weights: Tensor | float,
    prior: Prior,
    answer: Answer,
    options: Options,
) -> Hints:
    """b is without any intercept."""
    none, m, noises, policy = torch.zeros_like(answer.noise_model), A.shape[0], options.noises, options.policy
    nothing = Hints(none, none, none.bool(), none.bool())
    if m < ROWS_PER_FAULT or not noises or answer.exact.all():
        return nothing
    rounding = options.rounding(torch.finfo(b.dtype).eps)
    scale = weights / length_of((b * weights).to(torch.promote_types(b.dtype, fitted.dtype)))
    b, fitted = (b * scale).expand_as(fitted), fitted * scale
    residual = b - fitted
    left = norm(residual)[..., 0]
    is_noisy = (answer.noise > 0) & (left > rounding)
    if options.noise_model != "auto":
        return nothing._replace(shown=is_noisy * int(next(iter(noises))))

    is_fit = answer.method == Method.LEAST_SQUARES
    is_searched = (answer.fault & int(Fault.HINTED)).bool()  # so the residual has had its say
    is_all_noise = is_fit & prior.is_complete & ~is_searched
    # A fit that is cut short leaves signal by design, and there a kind must earn its fee before any trial.
    bar = policy.hint_evidence + policy.fault_evidence * (is_fit & (not prior.is_complete))
    # A kind that saves s nats takes at most 2 s noise variances off the error, which has one for each entry.
    entries = answer.x.count_nonzero(-1).clamp(max=m) * (is_fit | (answer.method == Method.SHRINKAGE))
    bar = bar + _LEAST_GAIN / 2 * entries
    bar = bar + math.log(prior.channels)  # any one of them sends its set to a trial
    is_telling = is_noisy & (is_fit | (left.square() > policy.nearly_exact))  # or it is an estimate's own
    shown = _shown_by(noises, residual, fitted, bar) * (is_telling & ~is_searched)
    may_imitate = is_noisy & (~is_fit | (prior.is_complete & (left.square() > policy.residuals_at_ease[1])))
    in_b = _shown_by(noises, b, 0 * b, bar) * may_imitate if may_imitate.any() else none
    if not (shown | in_b).any():
        return nothing
    some = ... if A.batch_shape or options.joint else (shown | in_b).bool()

    def shown_by_signal(x: Tensor, fit: Tensor) -> Tensor:
        measured = A(x) * scale.expand(b.shape)[some]
        return _shown_by(noises, measured / length_of(measured), fit[some], policy.hint_evidence)

    def foreign(vector: Tensor, fit: Tensor) -> Tensor:
        """To signal like x, and to signal that would explain the vector, each cut loose from its source."""
        x, once = in_precision(answer.x[some], left.dtype), 0 * none[some]
        draws = seeded_normal((policy.probes, A.shape[1]), 0, left.dtype, left.device).sign()
        native, back = shown_by_signal(x.flip(-1), fit), A.adjoint(vector[some])
        if prior.has_trends:
            native |= shown_by_signal(torch.ones_like(x).real.cumsum(-1).to(x.dtype), fit)
        # A fit's few columns may have been chosen for their likeness to the noise.
        sources = back, torch.where(is_fit[some].unsqueeze(-1), back, x)
        for source, signs in zip(cycle(sources), draws):
            shown = shown_by_signal(source * signs, fit)
            native, once = native | once & shown, once | shown  # one draw may show a kind by chance
        kinds = none + sum(noises)
        kinds[some] &= ~native
        return kinds

    possible = none + sum(noises)
    if not is_all_noise.all():
        possible = torch.where(is_all_noise, possible, foreign(residual, fitted))
    # Faint entries all along a band imitate any baseline, and a trial costs little there.
    doubted = in_b & int(NoiseModel.BASELINE) * (prior.is_complete and not options.intercept)
    doubted = doubted if doubted.any() and Sensing.of(A, b).band is not None else none
    in_b = in_b & foreign(b, 0 * b) if in_b.any() else none
    needs_fit, in_b = (doubted & ~in_b).bool(), in_b | doubted
    return Hints(shown & possible | in_b, possible | in_b, in_b.bool(), needs_fit)


def _shown_by(noises: Noises, vector: Tensor, fit: Tensor, bar: Tensor | float) -> Tensor:
    pair = vector.reshape(-1, vector.shape[-1]), fit.reshape(-1, vector.shape[-1])
    tests = {noise.evidence for noise in noises.values()}
    passes = {test: test(*pair).view(vector.shape[:-1]) > bar for test in tests}
    return reduce(or_, (passes[noise.evidence] * int(kind) for kind, noise in noises.items()))
