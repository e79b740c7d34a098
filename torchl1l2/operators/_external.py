"""SciPy and PyLops operators."""

from typing import Any

import numpy as np
from torch import Tensor

from ._base import Operator
from ._numpy_product import NumpyProduct
from .transform import Transform

_NO_ADJOINT = "A must define its adjoint, rmatvec, but {} does not"


class External(Transform):
    """Anything with `shape`, `matvec` and `rmatvec` on NumPy arrays. It runs on the CPU."""

    def __init__(self, operator: Any) -> None:
        if not callable(getattr(operator, "rmatvec", None)):
            raise TypeError(_NO_ADJOINT.format(type(operator).__name__))
        dtype = getattr(operator, "dtype", None)
        super().__init__(getattr(operator, "shape", None), is_complex=np.dtype(dtype).kind == "c")  # type: ignore[arg-type]
        self.operator = operator
        # Such as PyLops' FFT with real=True, which drops the imaginary part of x and of A^H y.
        self._real_signals_only = (
            self.is_complex
            and not getattr(operator, "clinear", True)
            and not np.iscomplexobj(operator.rmatvec(np.zeros(self.shape[0], dtype)))
        )

    def _forward(self, x: Tensor) -> Tensor:
        return NumpyProduct.apply(x, self._multiply_rows, self.shape, False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return NumpyProduct.apply(y, self._multiply_rows, self.shape, True)

    def _check(self, like: Tensor) -> None:
        Operator._check(self, like)

    def _multiply_rows(self, rows: np.ndarray, adjoint: bool) -> np.ndarray:
        """One vector at a time: `matmat` hands columns `(n, 1)` to functions that seldom expect them."""
        return np.stack([self._multiply(row, adjoint) for row in rows])

    def _multiply(self, vector: np.ndarray, adjoint: bool) -> np.ndarray:
        if not self._real_signals_only:
            return self._call(vector, adjoint)
        if adjoint:
            return self._call(vector, True) + 1j * self._call(-1j * vector, True)
        return self._call(vector.real, False) + 1j * self._call(vector.imag, False)

    def _call(self, vector: np.ndarray, adjoint: bool) -> np.ndarray:
        name, length = ("rmatvec", self.shape[1]) if adjoint else ("matvec", self.shape[0])
        try:
            result = np.asarray(getattr(self.operator, name)(vector.copy()))
        except (NotImplementedError, AttributeError) as error:
            # PyLops, lacking an adjoint, fails to find the operator `Op` that it would delegate to.
            if adjoint and (isinstance(error, NotImplementedError) or error.name == "Op"):
                raise TypeError(_NO_ADJOINT.format(type(self.operator).__name__)) from error
            raise
        except ValueError as error:
            raise ValueError(f"A's {name} must map {len(vector)} values to {length}, but: {error}") from error
        if result.size != length:
            raise ValueError(f"A's {name} must return shape ({length},), got {result.shape}")
        if np.iscomplexobj(result) and not self.is_complex:
            raise ValueError(f"A's {name} returned complex values for real input: give A a complex dtype")
        return result.reshape(length)
