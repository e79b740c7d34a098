"""`recover` for images that may be sparse in their pixels or may be natural ones.

The same rough greedy fit is made of pixels and of Haar wavelets. The better model is the one that describes
the measurements more briefly, counting its terms as well as its residual (minimum description length).
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..common.tensors import as_tensor, divide, norm
from ..core.linalg import conjugate_gradients
from ..operators import Operator, Wavelet
from ..recovery import recover
from ..solution import ConvergenceWarning, warn

_GROWTH = 3  # of a fit from one round to the next, so that a megapixel takes a dozen rounds
_FULLEST = 1 / 4  # terms per measurement; a greedy fit of more says little
_STEPS = 4  # of conjugate gradients in a round, which need only rank the two models
_CLOSEST_FIT = 1e-4  # of b; closer fits differ by rounding alone
# Nats per measurement by which wavelets must win. Where neither fit finds anything, as for pixels that are
# barely sparse enough, the two lengths differ by less.
_MARGIN = 0.15
# The share of the wavelets' saving that earns pixels a try. A greedy fit cannot part the points under a wide
# blur, though `recover` can, above all where A is small enough to become a matrix. Measured under Gaussian
# blurs, points save 0.5 or more and photographs 0.1 to 0.5. A try in vain costs only time.
_PROMISING, _PROMISING_IF_SMALL = 0.55, 0.4
_SMALL = 2**22  # entries of A


def recover_either(A: Operator, b: Tensor, grid: tuple[int, ...], options: Mapping[str, Any]) -> Tensor:
    """For each row of b, the sparse answer or the one for an image of shape `grid`."""
    unit = divide(b, norm(b)).detach()
    with torch.no_grad():
        # Wavelets would gain on any positive image by its mean alone, so both models get that for free.
        centred = _WithoutMean(A, unit)
        haar = Wavelet(grid, "haar", levels=max(1, max(grid).bit_length() - 1))
        varying = centred.project(unit)
        nothing, wavelets = _log_length(varying)[:, 0], _description_length(centred @ haar, varying)
        to_beat = wavelets + _MARGIN
        share = _PROMISING_IF_SMALL if math.prod(A.shape) <= _SMALL else _PROMISING
        worth_a_try = torch.maximum(to_beat, torch.lerp(nothing, wavelets, share))
        is_sparse = _description_length(centred, varying) <= worth_a_try

    x = b.new_zeros(len(b), A.shape[1])
    if is_sparse.any():
        which = is_sparse.nonzero()[:, 0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = recover(A, b[which], **_for_some(options, which, len(b)))
        x[which], doubtful = found.x.to(x.dtype), which[~found.exact]
        if len(doubtful):  # the answer has no free mean, so it fails where the pixels stand on a background
            is_sparse[doubtful] = _description_length(A, unit[doubtful], x[doubtful]) <= to_beat[doubtful]
        _warn_of_kept(caught, which, is_sparse)
    if not is_sparse.all():
        which = (~is_sparse).nonzero()[:, 0]
        x[which] = recover(A, b[which], shape=grid, **_for_some(options, which, len(b))).x.to(x.dtype)
    return x


def _description_length(A: Operator, b: Tensor, guide: Tensor | None = None) -> Tensor:
    """Nats per measurement, up to a constant, for the best of a series of growing fits; `(count,)`.

    They take the largest entries of `guide`, or else those of hard thresholding pursuit (Foucart, 2011).
    """
    (m, n), size = A.shape, 1
    x, residual = b.new_zeros(len(b), n), b
    shortest = _log_length(b)
    while size <= _FULLEST * min(m, n):
        score = guide
        if score is None:
            slope = A.adjoint(residual)
            score = x + divide(norm(slope), norm(A(slope))).square() * slope
        support = torch.zeros_like(x.real).scatter_(-1, score.abs().topk(size).indices, 1.0)
        x = _refitted(A, b, x * support, support)
        residual = b - A(x)
        terms = size / m * math.log(math.e * n / size)  # naming the support
        shortest = torch.minimum(shortest, _log_length(residual) + terms)
        size *= _GROWTH
    return shortest[:, 0]


def _log_length(residual: Tensor) -> Tensor:
    return norm(residual).clamp(min=_CLOSEST_FIT).log()


def _refitted(A: Operator, b: Tensor, x: Tensor, support: Tensor) -> Tensor:
    return x + conjugate_gradients(lambda v: support * A.adjoint(A(v)), support * A.adjoint(b - A(x)), _STEPS)


class _WithoutMean(Operator):
    """A, less whatever a constant image could explain."""

    def __init__(self, A: Operator, like: Tensor) -> None:
        super().__init__(A.shape, is_complex=A.is_complex)
        flat = A(like.new_ones(1, A.shape[1]))
        self.A, self.direction = A, divide(flat, norm(flat))

    def project(self, y: Tensor) -> Tensor:
        return y - (y * self.direction.conj()).sum(-1, keepdim=True) * self.direction

    def forward(self, x: Tensor) -> Tensor:
        return self.project(self.A(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(self.project(y))


def _for_some(options: Mapping[str, Any], which: Tensor, count: int) -> Mapping[str, Any]:
    """The options for some of the images, as `noise` may hold a value for each."""
    if options.get("noise") is None or len(which) == count:
        return options
    noise = as_tensor(options["noise"], "noise")
    return {**options, "noise": noise[which.to(noise.device)]} if noise.shape == (count,) else options


def _warn_of_kept(caught: list[warnings.WarningMessage], which: Tensor, is_kept: Tensor) -> None:
    """Pass on the sparse path's warnings, but not those about answers that were dropped."""
    for warning in caught:
        if not isinstance(warning.message, ConvergenceWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            continue
        causes = {
            cause: is_kept & torch.zeros_like(is_kept).index_fill(0, which[places], True)
            for cause, places in warning.message.problems.items()
        }
        if any(places.any() for places in causes.values()):
            warn(causes, "need attention")
