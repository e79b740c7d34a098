"""The operators that the settings describe: random matrices, a matrix file, or built-in operators."""

import inspect
import math
from functools import reduce
from operator import matmul
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchl1l2 import operators, problems
from torchl1l2.io.grey import PICTURE_SUFFIXES, read_grey
from torchl1l2.io.read import read_matrix
from torchl1l2.operators import DCT, FFT, Operator, as_operator

from ._checks import ConfigError, DataError, bounds, check_number
from ._config import DataConfig
from ._random import Stream, seeded, uniform
from ._specs import ARRAY_ARGUMENTS, listed, target_of

Shape = tuple[int, ...]

_BUILT_IN = {
    name: getattr(operators, name)
    for name in operators.__all__
    if name not in ("Operator", "Functions", "as_operator")  # no config can describe these
}
_ORTHONORMAL = 1e-3  # the relative error of a round trip; single precision leaves about 1e-6


def configured_operator(config: DataConfig, shape: Shape | None, seed: int) -> Operator:
    """What measures the test signals. Only a matrix file can do without their shape."""
    if config.kind == "file":
        A = _read_operator(config)
        if config.signals is None and shape and math.prod(shape) != A.shape[1]:
            raise ConfigError(f"data.shape must have the {A.shape[1]} entries that A takes, got {shape}")
        return A
    assert shape is not None
    if config.operator is None:
        return _random_matrix(config, math.prod(shape), seed, 0, None)
    return _checked(config.operator, "data.operator", shape, seed, is_basis=False)


def configured_basis(config: DataConfig, shape: Shape, seed: int) -> Operator | None:
    return None if config.basis is None else _checked(config.basis, "data.basis", shape, seed, is_basis=True)


def training_matrices(config: DataConfig, n: int, seed: int) -> list[Operator]:
    """The matrix for validation, and then those to train on."""
    places = torch.linspace(0, 1, config.matrices).tolist() if config.matrices > 1 else [0.5]
    return [_random_matrix(config, n, seed, index, place) for index, place in enumerate([None, *places], 1)]


def check_basis(basis: Operator, n: int) -> None:
    """Only in an orthonormal basis is the error of the coefficients that of the signal."""
    if basis.shape != (n, n):
        raise DataError(f"basis must be {n} x {n}, to match the signals, got shape {basis.shape}")
    probe = torch.randn(n, generator=seeded(0))
    if (basis(basis.adjoint(probe)) - probe).norm() > _ORTHONORMAL * probe.norm():
        raise DataError("basis must be orthonormal, as Wavelet and DCT are")


def _random_matrix(config: DataConfig, n: int, seed: int, index: int, place: float | None) -> Operator:
    """A training matrix from `place` along the range of row counts, or else a held-out one of m rows."""
    assert config.m is not None
    generator = seeded(seed, Stream.MATRIX, index)
    low, high = bounds(config.row_factor)
    m = config.m if place is None else max(1, round(config.m * low * (high / low) ** place))
    if config.kind == "gaussian":
        return as_operator(problems.gaussian_matrix(m, n, seed=generator).float())
    oversampling = sum(bounds(config.oversampling)) / 2
    if place is not None:
        oversampling = float(uniform(config.oversampling, 1, generator))
    return as_operator(problems.dct_matrix(m, n, oversampling=oversampling, seed=generator).float())


def _read_operator(config: DataConfig) -> Operator:
    assert config.path is not None
    try:
        matrix = read_matrix(config.path, config.variable)
    except (ValueError, OSError) as error:
        raise ConfigError(f"data.path: {error}") from error
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ConfigError(f"data.path must hold one matrix (m, n), got shape {matrix.shape}")
    if abs(matrix).max() == 0:
        raise ConfigError(f"data.path must hold a matrix that is not all zero, got {config.path}")
    return as_operator(_single(matrix))


def _checked(spec: Any, key: str, shape: Shape, seed: int, is_basis: bool) -> Operator:
    try:
        A = _composition(spec, shape, seed, is_basis)
    except (ValueError, TypeError) as error:
        raise ConfigError(f"{key}: {error}") from error
    size, fitting = math.prod(shape), A.shape[0 if is_basis else 1]
    if fitting != size or A.batch_shape:
        raise ConfigError(
            f"{key} has shape {(*A.batch_shape, *A.shape)}, but the signals have {size} entries"
        )
    if not A(torch.randn(A.shape[1], generator=seeded(0))).any():
        raise ConfigError(f"{key} must not be all zero")
    return A


def _composition(spec: Any, shape: Shape, seed: int, is_basis: bool) -> Operator:
    """`[A, B]` is `A @ B`. Each factor takes the signals' shape, until one has changed their size."""
    factors: list[Operator] = []
    for factor in reversed(listed(spec)):
        if factors and factors[0].shape[0] != math.prod(shape):
            shape = factors[0].shape[:1]
        factors.insert(0, _built_in(factor, shape, seed, is_basis))
    if not factors:
        raise ValueError("a list must name at least one operator")
    return reduce(matmul, factors)


def _built_in(spec: Any, shape: Shape, seed: int, is_basis: bool) -> Operator:
    name, arguments = target_of(spec, "an operator")
    kind = _BUILT_IN.get(name.removeprefix(f"{operators.__name__}."))
    if kind is None:
        raise ValueError(f"there is no built-in operator {name}; the options are {', '.join(_BUILT_IN)}")
    signature = inspect.signature(kind.__init__)
    # These two map a signal to its coefficients, and a basis does the reverse.
    is_adjoint = arguments.pop("adjoint", is_basis and kind in (FFT, DCT))
    parts = []
    if "parts" in signature.parameters:
        parts = [_composition(part, shape, seed, is_basis) for part in listed(arguments.pop("parts", []))]
    if "shape" in signature.parameters:
        shape = arguments["shape"] = tuple(listed(arguments.get("shape", list(shape))))
    if isinstance(arguments.get("mask"), (int, float)):
        arguments["mask"] = _random_mask(kind, shape, arguments["mask"], arguments.pop("decay", 0), seed)
    for argument in ARRAY_ARGUMENTS:
        if isinstance(arguments.get(argument), (str, list)):
            values = _array(arguments[argument])
            arguments[argument] = _as_mask(values, shape) if argument == "mask" else _single(values)
    try:
        signature.bind(None, *parts, **arguments)
    except TypeError as error:
        raise TypeError(f"{name} takes {', '.join(list(signature.parameters)[1:])}: {error}") from error
    A = kind(*parts, **arguments)
    return A.H if is_adjoint else A


def _array(value: str | list[Any]) -> Any:
    if isinstance(value, list):
        return np.array(value, float)
    if Path(value).suffix.lower() in PICTURE_SUFFIXES:
        return read_grey(Path(value))
    return read_matrix(value)


def _as_mask(values: Any, shape: Shape) -> np.ndarray:
    """Files are read as floats: one for each entry marks what to keep, and any other count are indices."""
    values = (values if isinstance(values, np.ndarray) else values.toarray()).squeeze()
    if values.ndim > 1 or values.size == math.prod(shape):
        return values > values.max() / 2
    if (values % 1).any():
        raise ValueError(f"mask must have a value for each entry of shape {shape}, or hold integer indices")
    return np.atleast_1d(values).astype(np.int64)


def _random_mask(kind: type, shape: Shape, share: float, decay: float, seed: int) -> torch.Tensor:
    """Drawn without replacement, with weights `(1 + |frequency|)^-decay`."""
    check_number(share, "mask, as a share,", 0, 1, strict=True)
    check_number(decay, "decay", 0)
    if decay and kind not in (FFT, DCT):
        raise ValueError("decay favours low frequencies, so it needs FFT or DCT")
    axes = [torch.fft.fftfreq(n, 1 / n) if kind is FFT else torch.arange(float(n)) for n in shape]
    frequency = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0).flatten()
    waits = torch.empty(len(frequency)).exponential_(generator=seeded(seed, Stream.MASK)).log()
    waits += decay * frequency.log1p()
    if kind in (FFT, DCT):
        waits[0] = -math.inf  # without the zero frequency, nothing tells a signal's mean
    kept = waits.argsort(stable=True)[: max(1, round(share * len(waits)))]
    return torch.zeros(len(waits), dtype=torch.bool).index_fill(0, kept, True)


def _single(array: Any) -> Any:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
