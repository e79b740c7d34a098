"""Channels with rows of their own under a large operator: one long signal, whose groups span them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...common.tensors import divide, norm
from ...operators import BlockDiagonal
from ..call import answer_call
from ..options import Options
from ..problem import Answer
from .data import Data
from .rows import Rows


def answer_stacked(data: Data, options: Options) -> Answer:
    """For sets that all have the weights of the first."""
    (sets, channels, _), n = data.b.shape, data.A.shape[1]
    if options.structure is not None:
        raise ValueError(
            "joint with transform needs the same rows in every channel, unless A is a matrix: compose A with "
            "the transform's adjoint instead"
        )
    rows = [Rows.of(weights, options.intercept) for weights in data.weights[0]]
    blocks = [own.compose(data.A) for own in rows]
    pieces = [own.apply(b) for own, b in zip(rows, data.b.unbind(1), strict=True)]

    # One problem has one noise level, so each channel is put in units of its own.
    level, alone = data.noise, replace(options, joint=False, effort=0, max_nonzeros=None, progress=False)
    if level is None:
        pairs = zip(blocks, pieces, strict=True)
        level = torch.stack(
            [answer_call(*pair, None, alone, None, keep=False)[0].noise for pair in pairs], -1
        )
    limits = torch.finfo(data.b.dtype)
    unit = level.maximum(limits.eps**0.5 * _sizes(pieces)).clamp(min=limits.tiny)
    b = torch.cat([piece / own for piece, own in zip(pieces, unit.split(1, -1), strict=True)], -1)
    known = None if data.noise is None else (data.noise / unit).amax(-1)

    A, labels = (
        BlockDiagonal(blocks),
        torch.arange(n, device="cpu") if options.groups is None else options.groups,
    )
    answer, _ = answer_call(
        A, b, known, replace(options, joint=False, groups=labels.repeat(channels)), None, keep=False
    )
    left = _sizes((b - A(answer.x)).split([piece.shape[-1] for piece in pieces], -1))
    shares = divide(left, left.square().mean(-1, keepdim=True).sqrt())
    noise = unit * shares * answer.noise.unsqueeze(-1) if data.noise is None else data.noise
    each = Answer(answer.x, *(field.unsqueeze(-1).repeat(1, channels) for field in answer[1:]))
    return each._replace(x=answer.x.view(sets, channels, n) * unit.unsqueeze(-1), noise=noise)


def _sizes(pieces: Sequence[Tensor]) -> Tensor:
    """Root mean squares, `(sets, channels)`."""
    return torch.cat([norm(piece) / piece.shape[-1] ** 0.5 for piece in pieces], -1)
