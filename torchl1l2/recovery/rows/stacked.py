"""Channels with rows of their own under a large operator: one long signal, whose groups span them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...common.tensors import divide, norm
from ...core.box import Box
from ...noise import Whitening
from ...operators import BlockDiagonal, Operator
from ..options import Options
from ..priors import Call, prior_of
from ..problem import Answer
from .data import Data
from .free import free_columns, without_free_columns
from .mapping import Rows


def answer_stacked(data: Data, options: Options, whitening: Whitening) -> Answer:
    """For sets that share the whitening, `(1, channels, ...)`."""
    (sets, channels, _), n = data.b.shape, data.A.shape[1]
    if options.structure is not None:
        raise ValueError(
            "joint with transform, bounds or total needs the same rows in every channel, unless A is a "
            "matrix. In place of a transform, compose A with its adjoint"
        )
    free = free_columns(data.A, options.free, data.b)
    rows = [
        Rows.of(Whitening(*(field[0, channel] for field in whitening)), free) for channel in range(channels)
    ]
    blocks = [without_free_columns(own.compose(data.A), options.free, data.b.device) for own in rows]
    pieces = [own.apply(b) for own, b in zip(rows, data.b.unbind(1), strict=True)]

    # One problem has one noise level, so each channel is put in units of its own.
    level, alone = data.noise, replace(options, joint=False, effort=0, max_nonzeros=None, progress=False)
    if level is None:
        pairs = zip(blocks, pieces, strict=True)
        with torch.no_grad():
            levels = [_answer(*pair, None, alone).noise for pair in pairs]
        level = torch.stack(levels, -1)
    limits = torch.finfo(data.b.dtype)
    unit = level.maximum(limits.eps**0.5 * _sizes(pieces)).clamp(min=limits.tiny)
    b = torch.cat([piece / own for piece, own in zip(pieces, unit.split(1, -1), strict=True)], -1)
    known = None if data.noise is None else (data.noise / unit).amax(-1)

    A, labels = (
        BlockDiagonal(blocks),
        torch.arange(n, device="cpu") if options.groups is None else options.groups,
    )
    answer = _answer(A, b, known, replace(options, joint=False, groups=labels.repeat(channels)))
    left = _sizes((b - A(answer.x)).split([piece.shape[-1] for piece in pieces], -1))
    shares = divide(left, left.square().mean(-1, keepdim=True).sqrt())
    noise = unit * shares * answer.noise.unsqueeze(-1) if data.noise is None else data.noise
    each = Answer(answer.x, *(field.unsqueeze(-1).repeat(1, channels) for field in answer[1:]))
    return each._replace(x=answer.x.view(sets, channels, n) * unit.unsqueeze(-1), noise=noise)


def _answer(A: Operator, b: Tensor, noise: Tensor | None, options: Options) -> Answer:
    return prior_of(A, b, options).answer(Call(A, b, noise, Box(), options))


def _sizes(pieces: Sequence[Tensor]) -> Tensor:
    """Root mean squares, `(sets, channels)`. They are constants to autograd."""
    return torch.cat([norm(piece.detach()) / piece.shape[-1] ** 0.5 for piece in pieces], -1)
