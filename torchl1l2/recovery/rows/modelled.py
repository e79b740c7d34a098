"""Fit a noise model to an answer's residual, and ask the prior again on the whitened rows.

A kind that is only hinted at gets one trial, as the first answer may have imitated most of it. It stays if it
then shortens the code of the new answer's residual by more than chance could.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import choose, put, take
from ...core.groups import Groups
from ...core.units import length_of
from ...noise import Code, NoiseModel, Whitening, count_kinds
from ..options import Options
from ..priors import Prior, prior_of
from ..problem import Method
from .data import Data, Found
from .hints import Hints, hints_of
from .parts import answer_on_rows

_ROUNDS = 4  # at most; each but the first must save as much as a hint does
_OWED = 1e4  # nats that a model is credited with for having one of the kinds that it must


def with_noise_modelled(data: Data, options: Options, found: Found) -> Found:
    """`found` is the answer for white noise, or the fit at which a prior's own search has ended."""
    if len(data.b) == 0 or not options.noises:
        return found
    prior, named = prior_of(data.A, data.b, options), found.answer.noise_model
    if (
        prior.finds_noise(data.A) and not options.free
    ):  # taking those out mixes the rows, which misleads a search
        return _refitted(data, options, found, named.any(-1), named, named, is_lead=True)
    with torch.no_grad():
        b = data.b - found.intercept.unsqueeze(-1)
        hints = hints_of(data.A, b, b - found.residual, data.weights, prior, found.answer, options)
        shown, possible = hints.shown | named, hints.possible | named
    which = shown.any(-1).nonzero()[:, 0]
    if len(which) == 0:
        return found
    if options.noise_model != "auto":
        return _refitted(data, options, found, shown.any(-1), shown, shown)
    hints = take(Hints(shown, possible, hints.is_in_b), which)
    return put(found, which, _tried(data.take(which), options, take(found, which), hints, prior))


def _tried(data: Data, options: Options, found: Found, hints: Hints, prior: Prior) -> Found:
    lead = found._replace(answer=found.answer._replace(x=found.answer.x * ~hints.is_in_b.unsqueeze(-1)))
    trial = _asked_again(data, options, lead, hints.shown.any(-1), hints.shown, hints.possible)
    none = torch.zeros_like(hints.shown)
    with torch.no_grad():
        earns_its_fee = _fitted(data, options, trial, none, hints.possible)[0].model.any(1)[:, 0]
        # What a fit that is cut short leaves is mostly signal, unless the model takes much of it away.
        is_cut_short = (found.answer.method == Method.LEAST_SQUARES).all(-1) & (not prior.is_complete)
        saving = _length(data, options, found) - _length(data, options, trial)
        earns_its_fee &= ~is_cut_short | (saving > data.A.shape[0] / 4)
    stays = (earns_its_fee | found.answer.noise_model.any(-1)) & trial.whitening.model.any(1)[:, 0]
    found = put(found, stays.nonzero()[:, 0], take(trial, stays))
    return _refitted(data, options, found, stays & _may_refit(data, found), none, hints.possible)


def _refitted(
    data: Data,
    options: Options,
    found: Found,
    is_open: Tensor,
    owed: Tensor,
    possible: Tensor,
    is_lead: bool = False,
) -> Found:
    """Fit the model and the signal in turn, for the sets that are open."""
    for _ in range(_ROUNDS):
        if not is_open.any():
            break
        before, found = found, _asked_again(data, options, found, is_open, owed, possible, is_lead)
        is_open = is_open & (found.answer.x != before.answer.x).flatten(1).any(-1) & _may_refit(data, found)
    return found


def _may_refit(data: Data, found: Found) -> Tensor:
    """An estimate shrinks its residual most where it is weighted most, so new weights would feed on that."""
    is_fit = (found.answer.method == Method.LEAST_SQUARES).all(-1)
    return is_fit | (found.whitening.weights == data.weights).flatten(1).all(-1)


def _asked_again(
    data: Data,
    options: Options,
    found: Found,
    is_open: Tensor,
    owed: Tensor,
    possible: Tensor,
    is_lead: bool = False,
) -> Found:
    """One round, for the open sets that a new model would gain on. With `is_lead` the prior starts from x."""
    which = is_open.nonzero()[:, 0]
    some, before = data.take(which), take(found, which)
    with torch.no_grad():
        model, saving = _fitted(some, options, before, owed[which], possible[which])
    kept = (saving > options.policy.hint_evidence).any(-1).nonzero()[:, 0]
    if len(kept) == 0:
        return found
    which, some, before = which[kept], some.take(kept)._replace(model=take(model, kept)), take(before, kept)
    again = _answer_under(some._replace(answer=before.answer if is_lead else None), options)
    with torch.no_grad():  # where a few rows outweigh the rest, a prior can lose the signal
        has_failed = (_unexplained(some, again) > 1 / 2) & (_unexplained(some, before) < 1 / 4)
    is_sound = ~has_failed | (before.answer.noise_model != before.whitening.model[..., 0]).any(-1)
    return put(found, which[is_sound], take(again, is_sound))


def _answer_under(data: Data, options: Options) -> Found:
    """Under the data's model. A given noise level says nothing of the whitened noise."""
    model = data.whitening
    found = answer_on_rows(data._replace(noise=None), replace(options, noise_model="white", progress=False))
    is_intercept = (model.terms == 1) & options.intercept
    answer = found.answer._replace(
        exact=torch.zeros_like(found.answer.exact),
        noise=found.answer.noise if data.noise is None else data.noise,
        noise_model=(model.model & ~(is_intercept * int(NoiseModel.BASELINE)))[..., 0],
    )
    return found._replace(answer=answer)


def _coded(data: Data, options: Options, found: Found) -> tuple[Code, Tensor, Tensor]:
    """With the residual and the fit, in a row for each problem and for a b of unit length."""
    answer, unit, (m, n) = found.answer, length_of(data.b * data.weights), data.A.shape
    signal = data.A(answer.x) + found.intercept.unsqueeze(-1)
    size = (answer.x.count_nonzero(-1) * (answer.method == Method.LEAST_SQUARES)).clamp(max=m // 2)
    groups = Groups(n, data.b.is_complex())
    price = groups.freedom / 2 * groups.chance_level(options.policy.log_rarity)
    residual, fitted = ((vector / unit).flatten(0, 1) for vector in (data.b - signal, signal))
    return Code(size.view(-1, 1), price, options.rounding(0.0)), residual, fitted


def _length(data: Data, options: Options, found: Found) -> Tensor:
    """Under the answer's own model, for each set."""
    code, residual, _ = _coded(data, options, found)
    return code.of_residual(_flat(found.whitening), residual).view(data.b.shape[:2]).sum(-1)


def _unexplained(data: Data, found: Found) -> Tensor:
    """The share of each set's energy that an answer leaves, under the data's model."""
    b, whitening = data.b / length_of(data.b * data.weights), data.whitening
    signal = (data.A(found.answer.x) + found.intercept.unsqueeze(-1)) / length_of(data.b * data.weights)
    left, whole = (norm(whitening.whiten(vector).flatten(1))[:, 0] for vector in (b - signal, b))
    return (left / whole).square()


def _flat(whitening: Whitening) -> Whitening:
    return Whitening(*(field.flatten(0, 1) for field in whitening))


def _fitted(
    data: Data, options: Options, found: Found, owed: Tensor, tried: Tensor
) -> tuple[Whitening, Tensor]:
    """The model with the shortest code at this answer, and what it saves over the answer's own."""
    code, residual, fitted = _coded(data, options, found)
    owed, tried = owed.view(-1, 1), tried.view(-1, 1)

    def length_under(whitening: Whitening) -> Tensor:
        fees = options.policy.fault_evidence * count_kinds(whitening.model)
        return code.of_residual(whitening, residual) + fees - _OWED * (whitening.model & owed).bool()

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
    saving = length_under(_flat(found.whitening)) - least
    return Whitening(*(field.unflatten(0, data.b.shape[:2]) for field in best)), saving.view(data.b.shape[:2])
