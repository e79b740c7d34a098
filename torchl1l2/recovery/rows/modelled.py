"""Fit a noise model to an answer's residual, and ask the prior again on the whitened rows.

A kind that is only hinted at gets one trial, as the first answer may have imitated most of it. It stays if it
then shortens the code of the new answer's residual by more than chance could.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.batching import put, take
from ...noise import NoiseModel
from ..diagnosis import Fault
from ..options import Options
from ..priors import Prior, prior_of
from ..problem import Method
from .coding import best_whitening, code_length, unexplained
from .data import Data, Found
from .hints import Hints, hints_of
from .parts import answer_on_rows

_ROUNDS = 4  # at most; each but the first must save as much as a hint does


class _Kinds(NamedTuple):
    """As flags, for each problem."""

    owed: Tensor  # a model must have one of these
    allowed: Tensor
    goes_on: bool = False  # whether the prior starts from the last x


def with_noise_modelled(data: Data, options: Options, found: Found) -> Found:
    """`found` is the answer for white noise, or the fit at which a prior's own search has ended."""
    if len(data.b) == 0 or not options.noises:
        return found
    prior, named = prior_of(data.A, data.b, options), found.answer.noise_model
    is_open = torch.ones_like(named[:, 0], dtype=torch.bool)
    # Taking free columns out mixes the rows, which misleads a search.
    if prior.finds_noise(data.A) and not options.free:
        is_open, named = (found.answer.fault & int(Fault.HINTED)).any(-1), 0 * named
        kinds = _Kinds(found.answer.noise_model, found.answer.noise_model, goes_on=True)
        found = _asked_again(data, options, found, kinds.owed.any(-1), kinds)
    if is_open.any():
        found = _by_hints(data, options, found, prior, is_open, named)
    return found._replace(answer=found.answer._replace(fault=found.answer.fault & ~int(Fault.HINTED)))


def _by_hints(
    data: Data, options: Options, found: Found, prior: Prior, is_open: Tensor, named: Tensor
) -> Found:
    with torch.no_grad():
        b = data.b - found.intercept.unsqueeze(-1)
        hints = hints_of(data.A, b, b - found.residual, data.weights, prior, found.answer, options)
    hints = hints._replace(shown=hints.shown | named, possible=hints.possible | named)
    is_shown = hints.shown.any(-1) & is_open
    if options.noise_model != "auto":
        return _refitted(data, options, found, is_shown, _Kinds(hints.shown, hints.shown))
    which = is_shown.nonzero()[:, 0]
    if len(which) == 0:
        return found
    return put(found, which, _tried(data.take(which), options, take(found, which), take(hints, which), prior))


def _tried(data: Data, options: Options, found: Found, hints: Hints, prior: Prior) -> Found:
    lead = found._replace(answer=found.answer._replace(x=found.answer.x * ~hints.is_in_b.unsqueeze(-1)))
    trial = _asked_again(data, options, lead, hints.shown.any(-1), _Kinds(hints.shown, hints.shown))
    kinds = _Kinds(torch.zeros_like(hints.shown), hints.possible)
    with torch.no_grad():
        earns_its_fee = best_whitening(data, options, trial, kinds.owed, kinds.allowed)[0].model.any(1)[:, 0]
        # It must also beat a first fit, or it could just stand in for one of that fit's columns.
        bar = options.policy.fault_evidence * trial.answer.noise_model.count_nonzero(-1)
        if not prior.is_complete:  # such a fit leaves mostly signal, unless the model takes much of it away
            bar = torch.full_like(bar, data.A.shape[0] / 4)
        saving = code_length(data, options, found) - code_length(data, options, trial)
        earns_its_fee &= (saving > bar) | (found.answer.method != Method.LEAST_SQUARES).any(-1)
    earns_its_fee &= ~(hints.needs_fit & (trial.answer.method != Method.LEAST_SQUARES)).any(-1)
    stays = (earns_its_fee | found.answer.noise_model.any(-1)) & trial.whitening.model.any(1)[:, 0]
    found = put(found, stays.nonzero()[:, 0], take(trial, stays))
    return _refitted(data, options, found, stays & _may_refit(data, found), kinds)


def _refitted(data: Data, options: Options, found: Found, is_open: Tensor, kinds: _Kinds) -> Found:
    """Fit the model and the signal in turn, for the sets that are open."""
    for _ in range(_ROUNDS):
        before, found = found, _asked_again(data, options, found, is_open, kinds)
        if found is before:
            break
        is_open = is_open & (found.answer.x != before.answer.x).flatten(1).any(-1) & _may_refit(data, found)
    return found


def _may_refit(data: Data, found: Found) -> Tensor:
    """An estimate shrinks its residual most where it is weighted most, so new weights would feed on that."""
    is_fit = (found.answer.method == Method.LEAST_SQUARES).all(-1)
    return is_fit | (found.whitening.weights == data.weights).flatten(1).all(-1)


def _asked_again(data: Data, options: Options, found: Found, is_open: Tensor, kinds: _Kinds) -> Found:
    """One round, for the open sets that a new model would gain on."""
    which = is_open.nonzero()[:, 0]
    if len(which) == 0:
        return found
    some, before = data.take(which), take(found, which)
    with torch.no_grad():
        model, saving = best_whitening(some, options, before, kinds.owed[which], kinds.allowed[which])
    kept = (saving > options.policy.hint_evidence).any(-1).nonzero()[:, 0]
    if len(kept) == 0:
        return found
    which, some, before = which[kept], some.take(kept)._replace(model=take(model, kept)), take(before, kept)
    again = _answer_under(some._replace(answer=before.answer if kinds.goes_on else None), options)
    with torch.no_grad():  # where a few rows outweigh the rest, a prior can lose the signal
        has_failed = (unexplained(some, again) > 1 / 2) & (unexplained(some, before) < 1 / 4)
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
