"""What the stepwise kernel needs of one A, worked out once."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.precision import full_precision
from ...common.tensors import norm
from ...core.sensing import MatrixSensing, Sensing
from ...core.system import System
from ...noise.whitening import MOST_TERMS, ROWS_PER_FAULT, polynomials
from ..fit import capacity, probes, smallness, work
from ..settling import Answers

_LARGEST_STEPWISE = 2**26  # work beyond which columns enter in blocks, even from seeds
_ROWS_PER_BLOCK_COLUMN = 8  # so about five passes over A fill a fit
_LARGEST_GRAM = 2**22  # entries, of it and of each copy of A that goes with it: 32 MB
_COLUMNS_PER_FIT = 64  # a fit takes some 12 passes over A, and the Gram matrix as long as one for 5 columns


def scale_with_numba(sensing: Sensing) -> Tensor:
    assert isinstance(sensing, MatrixSensing)
    return sensing.scale_by(_column_scale)


def _column_scale(sensing: MatrixSensing, least: float, most: float) -> Tensor | None:
    from ._lengths import scale_columns

    matrices = sensing.contiguous.numpy().reshape(-1, sensing.m, sensing.n)
    scales = np.zeros((len(matrices), sensing.n))
    if not scale_columns(matrices, scales, least, most):
        return None
    return torch.from_numpy(scales.astype(matrices.real.dtype, copy=False))


class Plan:
    """How the kernel works on one A, with all that it reads of it. `Sensing` keeps it."""

    def __init__(
        self, sensing: MatrixSensing, block: int, uses_gram: bool, rounding: float, width: int
    ) -> None:
        from ._least_squares import Fits, Given, workspace
        from ._runtime import to_array

        scale_with_numba(sensing)  # which checks A
        if uses_gram or block == 1:  # these need 64 bits; otherwise a large matrix is read as it is
            sensing = sensing.double
        m, n, rows = sensing.m, sensing.n, None
        matrices, scales = sensing.contiguous.numpy().reshape(-1, m, n), to_array(scale_with_numba(sensing))
        directions = overlaps = to_array(probes(m, sensing.dtype, rounding, sensing.device))
        gram, dtype = directions[:0], directions.dtype
        if uses_gram:
            assert isinstance(sensing.unit, MatrixSensing)
            gram, rows = to_array(sensing.unit.gram), to_array(sensing.unit.transposed)
            overlaps = to_array(sensing.unit.A.adjoint(torch.from_numpy(directions)))
        self.given = Given(matrices, scales, gram, directions, overlaps, _unit_polynomials(m, dtype))
        self.workspace = partial(workspace, m, n, width, block, len(directions), rows, dtype)
        self.width, self.dtype, self.matrix, self.idle = width, dtype, sensing.contiguous, list[Any]()
        self.no_fits, self.no_answers = Fits(*self.new_fits(0)), new_answers(directions[:0])

    @staticmethod
    def of(system: System, rounding: float, is_seeded: bool, comes_back: bool) -> "Plan":
        sensing, m, n = system.sensing, system.m, system.n
        assert isinstance(sensing, MatrixSensing)
        is_stepwise = smallness(system) == 1 or (is_seeded and work(system) <= _LARGEST_STEPWISE)
        is_repaid = (is_stepwise and comes_back) or len(system) * _COLUMNS_PER_FIT >= n
        uses_gram = is_repaid and sensing.is_shared and max(m, n) * n <= _LARGEST_GRAM
        key = 1 if is_stepwise else max(2, m // _ROWS_PER_BLOCK_COLUMN), uses_gram, rounding
        if key not in sensing.plans:
            with torch.no_grad(), full_precision(sensing.device):
                sensing.plans[key] = Plan(sensing, *key, capacity(system))
        return sensing.plans[key]

    def new_fits(self, count: int) -> tuple[np.ndarray, ...]:
        shape = count, self.width
        return (
            np.empty(shape, np.int64),
            np.empty(shape, self.dtype),
            np.empty(shape),
            *np.zeros((3, count, 1)),
        )

    def overlaps(self, b: np.ndarray) -> np.ndarray:
        """`b^H A` if there is a Gram matrix. By torch, so that it keeps to torch's number of threads."""
        return torch.mm(torch.from_numpy(b.conj()), self.matrix).numpy() if len(self.given.gram) else b[:0]


def new_answers(x: np.ndarray) -> Answers:
    scalars = np.empty((4, len(x), 1))
    return Answers(scalars[0], x, scalars[1], scalars[2], scalars[3])


@lru_cache(maxsize=16)
def _unit_polynomials(m: int, dtype: np.dtype) -> np.ndarray:
    """Empty where the rows are too few for a noise model."""
    basis = polynomials(min(MOST_TERMS, m) * (m >= ROWS_PER_FAULT), m, torch.from_numpy(np.empty(0, dtype)))
    return (basis / norm(basis)).numpy()
