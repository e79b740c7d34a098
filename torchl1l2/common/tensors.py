"""Small tensor helpers. Vectors lie along the last axis; per-problem scalars keep that axis, at length 1."""

from numbers import Complex, Integral, Number, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .devices import widest_float

Scalar = float | Tensor


def as_tensor(value: Any, name: str) -> Tensor:
    """Convert numbers to a floating-point tensor, sharing memory where possible.

    Integers become float64, or float32 on a device without it.
    """
    if not isinstance(value, Tensor):
        array = as_array(value, name)
        if array.dtype in (np.longdouble, np.clongdouble):
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
        regular = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
        shareable = array.flags.writeable and array.dtype.isnative and regular
        value = torch.from_numpy(array if shareable else array.astype(array.dtype.newbyteorder("="), "C"))
    return value if value.is_floating_point() or value.is_complex() else value.to(widest_float(value.device))


def as_array(value: Any, name: str) -> np.ndarray:
    """Convert to an array of booleans or numbers. Missing entries of a table become NaN."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: drop them, with the matching rows of A")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from error
    if array.dtype.kind == "O" and (array.ndim or isinstance(array.item(), Number)):
        return _unbox(array, name)
    if array.dtype.kind not in "biufc":
        entries = f" of {array.dtype.type.__name__.rstrip('_')}" if array.ndim else ""
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(value).__name__}{entries}"
        )
    return array


def _unbox(array: np.ndarray, name: str) -> np.ndarray:
    """From Python objects, which is how pandas hands over columns of mixed or nullable types."""
    kinds = set(map(type, array.flat))
    missing = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}  # the latter is pandas'
    # By type, since `astype` would also parse strings and count the ticks of a duration.
    refused = [
        kind.__name__
        for kind in kinds - missing
        if not issubclass(kind, (Number, np.bool_)) or kind is np.timedelta64
    ]
    if refused:
        raise TypeError(f"{name} must hold only numbers, got entries of type {', '.join(sorted(refused))}")
    if missing:
        array = np.frompyfunc(lambda entry: np.nan if type(entry) in missing else entry, 1, 1)(array)
    if any(issubclass(kind, Complex) and not issubclass(kind, Real) for kind in kinds):
        return array.astype(np.complex128)
    if kinds <= {bool, np.bool_}:
        return array.astype(bool)
    try:
        numbers = array.astype(np.float64)
    except OverflowError as error:
        raise ValueError(
            f"{name} must be finite, but it holds a number beyond the range of float64"
        ) from error
    fits_int64 = all(issubclass(kind, Integral) for kind in kinds) and abs(numbers).max() < 2**63
    return array.astype(np.int64) if fits_int64 else numbers


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real dtype of the same precision. Unlike `dtype.to_real`, it can be compiled."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def in_precision(value: Tensor, dtype: torch.dtype) -> Tensor:
    """`value` at the precision of `dtype`, still real or complex."""
    dtype = real_dtype(dtype)
    return value.to(torch.promote_types(dtype, torch.complex64) if value.dtype.is_complex else dtype)


def per_problem(value: Scalar, like: Tensor) -> Tensor:
    """Give a number, or one value per problem, a last axis that broadcasts against the vectors `like`."""
    dtype = real_dtype(like.dtype)
    if isinstance(value, Tensor):
        return value.to(device=like.device, dtype=dtype).unsqueeze(-1)
    return torch.full((1,), value, dtype=dtype, device=like.device)


def norm(x: Tensor) -> Tensor:
    """The Euclidean length of each vector."""
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def dot(x: Tensor, y: Tensor) -> Tensor:
    """The real inner product of each pair of vectors."""
    product = (x.conj() * y).real if x.is_complex() or y.is_complex() else x * y
    return product.sum(-1, keepdim=True)


def squared(x: Tensor) -> Tensor:
    """Each entry's squared magnitude."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and 0 elsewhere, with finite gradients."""
    positive = denominator > 0
    return numerator * (positive / torch.where(positive, denominator, 1.0))


def is_among(places: tuple[int, ...], n: int, device: torch.device) -> Tensor:
    """For each of n entries."""
    marks = torch.zeros(n, dtype=torch.bool, device=device)
    return marks.index_fill_(0, torch.tensor(places, dtype=torch.int64, device=device), True)


def median_of(values: Tensor, present: Tensor) -> Tensor:
    """Along the last axis; infinite if nothing is present. CUDA's deterministic mode refuses `nanmedian`."""
    if values.is_complex():
        return torch.complex(median_of(values.real, present), median_of(values.imag, present))
    ordered = torch.where(present, values, torch.inf).sort().values
    return ordered.gather(-1, present.sum(-1, keepdim=True) // 2)


def lifted(value: Tensor, floor: float) -> Tensor:
    """`value + floor`, for `value >= 0`. The ONNX exporter drops so small an addition, but not the bound."""
    return (value + floor).clamp(min=floor)


def seeded_normal(shape: tuple[int, ...], seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Standard normal values that are the same on every device and leave the global random state alone."""
    generator = torch.Generator().manual_seed(seed)
    draw_dtype = torch.complex64 if dtype.is_complex else torch.float32
    return torch.randn(shape, generator=generator, dtype=draw_dtype, device="cpu").to(device, dtype)
