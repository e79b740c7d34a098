"""Fit a noise model to an answer's residual, and ask the prior again on the whitened rows.

A model is adopted if it shortens the code of the residual as it stands, so the next answer can only shorten
it further. A residual may also hold signal that the prior has missed. Then a kind of noise is tried only if
the measurements of such signal would not look like it.
"""

from dataclasses import replace
from functools import reduce
from operator import or_

import torch
from torch import Tensor

from ...common.precision import full_precision
from ...common.tensors import in_precision, norm, seeded_normal
from ...core.batching import choose, put, take
from ...core.groups import Groups
from ...noise import Code, NoiseModel, Whitening, count_kinds
from ...noise.whitening import ROWS_PER_FAULT
from ...operators import Operator
from ..options import Options
from ..priors import Call, Prior, prior_of
from ..problem import Answer, Method
from ..units import length_of
from .data import Data, Found
from .parts import answer_on_rows

_ROUNDS = 4  # at most; each but the first must save as much as a hint of a new kind does
_OWED = 1e4  # nats that a kind is credited with if it must be in the model


def is_white(call: Call, prior: Prior, answer: Answer) -> bool:
    """Whether an answer to the data as it stands is final."""
    if prior.finds_noise(call.A):
        return not answer.noise_model.any()
    with torch.no_grad(), full_precision(call.b.device):
        x = in_precision(answer.x, torch.promote_types(answer.x.dtype, torch.float32))
        b = call.b.expand(*x.shape[:-1], -1)
        return not any(
            kinds.any() for kinds in _kinds(call.A, b, b - call.A(x), 1.0, prior, answer, call.options)
        )


def with_noise_modelled(data: Data, options: Options, found: Found) -> Found:
    """`found` is the answer for white noise, or the fit at which a prior's own search has ended."""
    if len(data.b) == 0 or not options.noises:
        return found
    with torch.no_grad():
        prior, owed = prior_of(data.A, data.b, options), found.answer.noise_model
        tried = owed
        if not prior.finds_noise(data.A):
            owed, tried = _kinds(data.A, data.b, found.residual, data.weights, prior, found.answer, options)
    which = (owed | tried).any(-1).nonzero()[:, 0]
    whitened = replace(options, noise_model="white", progress=False)
    for number in range(_ROUNDS):
        if len(which) == 0:
            break
        with torch.no_grad():
            kinds = (each[which].view(-1, 1) for each in (owed, tried))
            model, saving = _fitted(data.take(which), options, take(found, which), *kinds)
            is_worth_it = (saving > options.policy.hint_evidence * (number > 0)).any(-1)
        which, model = which[is_worth_it], take(model, is_worth_it)
        if len(which):
            some = data.take(which)
            # A given level says nothing of the whitened noise.
            before = take(found.answer, which) if prior.finds_noise(data.A) else None
            again = answer_on_rows(some._replace(model=model, noise=None, answer=before), whitened)
            is_intercept = (model.terms == 1) & options.intercept
            answer = again.answer._replace(
                exact=torch.zeros_like(again.answer.exact),
                noise=again.answer.noise if some.noise is None else some.noise,
                noise_model=(model.model & ~(is_intercept * int(NoiseModel.BASELINE)))[..., 0],
            )
            found = put(found, which, again._replace(answer=answer))
    return found


def _kinds(
    A: Operator,
    b: Tensor,
    residual: Tensor,
    weights: Tensor | float,
    prior: Prior,
    answer: Answer,
    options: Options,
) -> tuple[Tensor, Tensor]:
    """The kinds of noise that the caller has imposed, and those that are worth a try, as flags."""
    none, m, noises = torch.zeros_like(answer.noise_model), A.shape[0], options.noises
    if m < ROWS_PER_FAULT or not noises or answer.exact.all():
        return none, none
    unit = length_of(b * weights)
    residual, fitted = (vector * weights / unit for vector in (residual, b - residual))
    is_noisy = (
        ~answer.exact
        & (answer.noise > 0)
        & (norm(residual)[..., 0] > options.rounding(torch.finfo(b.dtype).eps))
    )
    if options.noise_model != "auto":
        return is_noisy * int(next(iter(noises))), none

    def shown_by(vector: Tensor, evidence: float) -> Tensor:
        pair = vector.reshape(-1, m), fitted.reshape(-1, m)
        flags = ((noise.evidence(*pair) > evidence) * int(kind) for kind, noise in noises.items())
        return reduce(or_, flags).view(none.shape)

    hinted = shown_by(residual, options.policy.fault_evidence) * is_noisy
    if not hinted.any():
        return none, none
    # Signal like x, and signal that would explain the residual, each cut loose from what it may be imitating
    signs = seeded_normal((A.shape[1],), 0, unit.dtype, unit.device).sign()
    alike = A(in_precision(answer.x.flip(-1), unit.dtype)) / unit, A(A.adjoint(residual) * signs)
    native = reduce(
        or_, (shown_by(each * weights / length_of(each), options.policy.hint_evidence) for each in alike)
    )
    is_all_noise = (answer.method == Method.LEAST_SQUARES) & prior.is_complete
    possible = sum(noises) & ~(native * ~is_all_noise)
    return none, possible * (hinted & possible).bool()


def _fitted(
    data: Data, options: Options, found: Found, owed: Tensor, tried: Tensor
) -> tuple[Whitening, Tensor]:
    """The model with the shortest code at this answer, and what it saves over the answer's own."""
    answer, unit = found.answer, length_of(data.b * data.weights)
    signal = data.A(answer.x) + found.intercept.unsqueeze(-1)
    residual, fitted = (((vector / unit).flatten(0, 1)) for vector in (data.b - signal, signal))
    size = answer.x.count_nonzero(-1) * (answer.method == Method.LEAST_SQUARES)
    groups = Groups(data.A.shape[1], data.b.is_complex())
    price = groups.freedom / 2 * groups.chance_level(options.policy.log_rarity)
    code = Code(size.view(-1, 1).clamp(max=data.A.shape[0] // 2), price, options.rounding(0.0))

    def length_under(whitening: Whitening) -> Tensor:
        fees = options.policy.fault_evidence * count_kinds(whitening.model & ~owed)
        return code.of_residual(whitening, residual) + fees - _OWED * count_kinds(whitening.model & owed)

    best = Whitening.white(residual, data.weights.flatten(0, 1))
    least = length_under(best)
    for _ in options.noises:  # one more kind each time
        before = best
        for kind, noise in options.noises.items():
            may_add = ((owed | tried) & ~before.model & int(kind)).bool()
            if may_add.any():
                trial = noise.fit(before, residual, fitted, code)._replace(model=before.model | int(kind))
                length = length_under(trial).masked_fill(~may_add, torch.inf)
                best, least = choose(length < least, trial, best), least.minimum(length)
        if best.model.equal(before.model):
            break
    saving = length_under(Whitening(*(field.flatten(0, 1) for field in found.whitening))) - least
    return Whitening(*(field.unflatten(0, data.b.shape[:2]) for field in best)), saving.view(data.b.shape[:2])
