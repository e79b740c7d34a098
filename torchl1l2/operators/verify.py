"""Tests of an operator that came from outside the library."""

from collections.abc import Callable
from itertools import chain

import torch
from torch import Tensor, nn

from ..common.checks import check_finite
from ..common.precision import full_precision
from ..common.tensors import real_dtype, seeded_normal
from ._protocol import LinearMap

_PROBES = 3
_SEED = 0x5EED_D07
# Wide enough for an operator that works in the next lower precision inside.
_DOUBLE_TOLERANCE = 1e-5
_SINGLE_TOLERANCE = 3e-3


def check_tensors(A: nn.Module) -> None:
    """Require finite parameters and buffers."""
    for tensor in chain(A.parameters(), A.buffers()):
        if (tensor.is_floating_point() or tensor.is_complex()) and not tensor.is_meta:
            check_finite(
                tensor if tensor.layout == torch.strided else tensor.detach().to_sparse()._values(), "A"
            )


@torch.no_grad()
def check_adjoint(A: LinearMap, like: Tensor) -> None:
    """The dot test: require `<A x, y> = <x, A^H y>` for seeded random vectors."""
    m, n = A.shape
    name = type(A).__name__
    dtype = torch.promote_types(like.dtype, torch.complex64 if A.is_complex else torch.float32)
    x = seeded_normal((_PROBES, *A.batch_shape, n), _SEED, dtype, like.device)
    y = seeded_normal((_PROBES, *A.batch_shape, m), _SEED + 1, dtype, like.device)
    with full_precision(like.device):
        image = _checked_call(A, x, m, f"A's forward ({name})")
        back = _checked_call(A.adjoint, y, n, f"A's adjoint ({name})")
    # Both products are about as large as these norms. The usual bound ||Ax|| ||y|| is sqrt(m) times larger,
    # and would let any adjoint of a large operator pass.
    unit = torch.maximum(image.abs().amax(), back.abs().amax()).clamp(min=torch.finfo(dtype).tiny)
    image, back = image / unit, back / unit
    size = torch.maximum(torch.linalg.vector_norm(image), torch.linalg.vector_norm(back)).item()
    gap = torch.linalg.vector_norm((image.conj() * y).sum(-1) - (x.conj() * back).sum(-1)).item()
    if gap > size * (_DOUBLE_TOLERANCE if real_dtype(dtype) == torch.float64 else _SINGLE_TOLERANCE):
        raise ValueError(
            f"A's adjoint ({name}) does not match its forward: <Ax, y> and <x, A^H y> differ by a relative "
            f"{gap / size:.2g} for random x and y. The forward must be linear and free of noise, and the "
            "adjoint must be its conjugate transpose, not its inverse"
        )


def _checked_call(function: Callable[[Tensor], Tensor], vectors: Tensor, length: int, name: str) -> Tensor:
    argument = vectors.clone()
    try:
        result = function(argument)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"{name} must accept a batch of shape {tuple(vectors.shape)}, {vectors.dtype}, on "
            f"{vectors.device}, but it raised: {error}"
        ) from error
    check_result(result, vectors, length, name)
    if not torch.equal(argument, vectors):
        raise ValueError(f"{name} must not change its input, but it did")
    if not result.isfinite().all():
        raise ValueError(f"{name} must return finite values, but it gave NaN or inf")
    return result


def check_result(result: object, vectors: Tensor, length: int, name: str) -> None:
    """Require one vector of the given length for each that went in, and real for real."""
    if not isinstance(result, Tensor):
        raise TypeError(f"{name} must return a tensor, got {type(result).__name__}")
    expected = (*vectors.shape[:-1], length)
    if result.shape != expected:
        raise ValueError(
            f"{name} must return shape {expected} for input of shape {tuple(vectors.shape)}, "
            f"got {tuple(result.shape)}"
        )
    if result.is_complex() and not vectors.is_complex():
        raise ValueError(f"{name} returned complex values for real input: build it with is_complex=True")
