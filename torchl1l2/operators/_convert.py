"""Turn whatever was passed as A into an operator."""

from typing import Any

from ._base import Operator
from ._dense import Dense
from ._external import External
from ._sparse import Sparse, is_sparse


def as_operator(A: Any) -> Operator:
    """Wrap anything that the solvers take as A.

    Args:
        A: A dense or sparse tensor, a NumPy array, a pandas frame of numbers and booleans, a SciPy sparse
            matrix, or an object with `shape`, `matvec` and `rmatvec`, such as a SciPy or PyLops operator. An
            `Operator` is returned as it is.
    """
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return Sparse(A)
    if hasattr(A, "matvec"):
        return External(A)
    if callable(A) or (isinstance(A, (tuple, list)) and any(map(callable, A))):
        raise TypeError(
            f"A must be a matrix or a linear operator, got {type(A).__name__}: give functions with their "
            "adjoint and shape, as operators.Functions(forward, adjoint, (m, n))"
        )
    return Dense(A)


Operator._as_operator = staticmethod(as_operator)
