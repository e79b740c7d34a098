"""`robust`: find the wild measurements, and answer without them.

An outlier is a row that the others contradict. So each round answers on the rows that are trusted, and then
judges every row by its residual. Where A has columns enough to imitate an outlier, the residual would not show
it, and the first suspects come from a sparse fit that is offered a column for each row.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...analysis.problem import Box
from ...common.tensors import norm, squared
from ...core.batching import put
from ...core.entry import Form
from ...core.sensing import Sensing
from ...operators import BlockDiagonal, Dense, HStack, Identity, Operator
from ..call import rounding_of
from ..options import Options
from ..problem import Method
from ..structure import is_basis, prepare_transform
from .data import Data, Found
from .parts import Shared, answer_on_rows, end_to_end, end_to_end_noise

_ROUNDS = 5
_ROWS_PER_COLUMN = 4
_FALSE_SHARE = 0.05
_BULK = 0.003


def answer_without_outliers(
    data: Data, options: Options, plain: Shared | None, widened: Shared | None
) -> tuple[Found, Tensor]:
    outliers = _first_suspects(data, options, widened) if len(data.b) else data.weights < 0
    found = answer_on_rows(data._replace(weights=data.weights * ~outliers), options, plain)
    for _ in range(_ROUNDS - 1):
        judged = _judged(data, options, found, outliers)
        changed = (judged != outliers).flatten(1).any(-1).nonzero()[:, 0]
        if len(changed) == 0:
            break
        outliers, trusted = judged, data._replace(weights=data.weights * ~judged)
        shared = None if data.A.batch_shape else plain
        found = put(found, changed, answer_on_rows(trusted.take(changed), options, shared))
    return found, outliers


def _judged(data: Data, options: Options, found: Found, left_out: Tensor) -> Tensor:
    """The rows whose residual is too large for the noise that the bulk of them shows."""
    present, answer, freedom = data.weights > 0, found.answer, 1 + data.b.is_complex()
    trusted = (present & ~left_out).sum(-1, keepdim=True)
    fitted = answer.x.count_nonzero(-1) * (answer.method == Method.LEAST_SQUARES) * (1 + answer.x.is_complex())
    spare = (1 - (fitted.unsqueeze(-1) / freedom + options.intercept) / trusted).clamp(min=0)
    # A row that was left out would have kept this share of its residual had it been fitted.
    residual = found.residual * data.weights * torch.where(left_out, spare, 1)
    size = (data.b * data.weights * ~left_out).abs().amax(-1, keepdim=True)
    energy = squared(residual / size.clamp(min=torch.finfo(size.dtype).tiny))
    least = rounding_of(options.epsilon or 0, options) ** 2 * trusted
    if data.noise is not None:
        least = least.maximum(spare * (data.noise.unsqueeze(-1) / size).square())
    ordered = torch.where(present, energy, torch.inf).sort().values
    count = present.sum(-1, keepdim=True)
    variance = ordered.gather(-1, count // 2) / _exceeded_by(0.5, freedom)
    is_bulk = present & (energy <= _exceeded_by(_BULK, freedom) * variance)
    variance = (torch.where(is_bulk, energy, 0).sum(-1, keepdim=True) / is_bulk.sum(-1, keepdim=True)).maximum(least)

    # Benjamini and Hochberg's rule: the more outliers there are, the less each has to stand out.
    rank = (count - torch.arange(energy.shape[-1], device=energy.device)).clamp(min=1)
    dof = (spare * trusted).clamp(min=1)
    significance = dof * (ordered / (variance * dof)).log1p()
    chance = (-significance).exp() if freedom == 2 else torch.erfc((significance / 2).sqrt())
    passes = (chance < _FALSE_SHARE * rank / count) & (2 * rank < count)
    return present & (energy >= torch.where(passes, ordered, torch.inf).amin(-1, keepdim=True))


def _exceeded_by(share, freedom):
    from ..diagnosis import _noise_quantile
    return _noise_quantile(share, freedom)


def _first_suspects(data: Data, options: Options, shared: Shared | None) -> Tensor:
    (sets, channels, m), n = data.b.shape, data.A.shape[1]
    if options.structure is not None:
        import os
        centred = data.b - data.b.mean(-1, keepdim=True)
        level = float(os.environ.get('LV', 0.5)) * norm(centred * data.weights)[..., 0] / math.sqrt(m)
        coarse = answer_on_rows(data._replace(noise=level), options, None)
        return _judged(data, options, coarse, data.weights < 0)
    if m > _ROWS_PER_COLUMN * n:
        return data.weights < 0
    signs = [1, -1] if options.nonnegative else [1]
    if options.is_real and data.b.is_complex():
        signs += [1j * sign for sign in signs]
    length = float(Sensing.of(data.A, data.b).column_norm.mean())
    A = HStack(data.A, *(sign * length * Identity(m) for sign in signs))
    if type(data.A) is Dense and (m <= n or m * A.shape[1] <= 2**22):
        eye = torch.eye(m, dtype=data.b.dtype, device=data.b.device).expand(*data.A.batch_shape, m, m)
        A = Dense(torch.cat([data.A.matrix, *(sign * length * eye for sign in signs)], -1))
    if options.groups is not None:
        labels = options.groups.unique(return_inverse=True)[1]
        options = replace(options, groups=torch.cat([labels, torch.arange(n, A.shape[1], device=labels.device)]))
    options = replace(options, joint=False, fit_only=True, max_nonzeros=None, engine="auto" if options.engine == "numba" else options.engine)
    x = answer_on_rows(data._replace(A=A), options, shared).answer.x
    return x[..., n:].unflatten(-1, (len(signs), m)).any(-2) & (data.weights > 0)
