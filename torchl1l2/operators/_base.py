"""The interface of a linear operator, with the two operators that its `.H` and `@` return."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..common.checks import check_integer
from ..common.precision import full_precision
from ._norm import estimate_norm, scale_norm
from .band import Band
from .vectors import as_vectors
from .verify import check_adjoint, check_tensors


class Operator(nn.Module):
    """A linear map from `(..., n)` to `(..., m)`. A subclass defines `forward` and `adjoint`.

    `A(x)` applies it, `A.H` is its adjoint, and `A @ B` composes it with another operator or a matrix.
    `A + B` and `A - B` add operators or matrices, and `c * A` and `A / c` scale by a number or a 0-d tensor.
    The solvers test a subclass's adjoint before they use it.

    Args:
        shape: `(m, n)`.
        is_complex: Whether it gives complex measurements of a real signal.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> class RunningSum(tl.operators.Operator):
        ...     def forward(self, x):
        ...         return x.cumsum(-1)
        ...
        ...     def adjoint(self, y):
        ...         return y.flip(-1).cumsum(-1).flip(-1)
        >>> RunningSum((2, 2)).to_dense()
        tensor([[1., 0.],
                [1., 1.]])
    """

    __array_ufunc__ = None  # so that NumPy leaves `array @ operator` to __rmatmul__

    _batched: ClassVar[tuple[str, ...]] = ()  # the names of its own tensors that lead with `batch_shape`

    # Functions that close over tensors reveal no device; norm() then uses that of the latest solve.
    _checked_device: torch.device | None = None

    # `A @ matrix` wraps the matrix in a subclass, which cannot be named from here. `_convert.py` sets this.
    _as_operator: ClassVar["staticmethod[[Any], Operator]"]
    # Likewise for `+` and `*`. `_arithmetic.py` sets these.
    _make_sum: ClassVar["staticmethod[..., Operator]"]
    _make_multiple: ClassVar["staticmethod[..., Operator]"]

    def __init__(self, shape: tuple[int, int], *, is_complex: bool = False) -> None:
        super().__init__()
        self.shape = _matrix_shape(shape)
        self.is_complex = is_complex

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A built-in operator's shortcuts are wrong for a subclass that changes what it computes.
        if not _is_built_in(cls) and ("forward" in vars(cls) or "adjoint" in vars(cls)):
            for name in (
                "_check",
                "_orthonormal_rows",
                "_orthogonal_row_length",
                "_band",
                "norm",
                "to_dense",
            ):
                if _is_built_in(next(base for base in cls.__mro__ if name in vars(base))):
                    setattr(cls, name, vars(Operator)[name])

    def forward(self, x: Tensor) -> Tensor:
        """`A x`, from `(..., n)` to `(..., m)`."""
        raise TypeError(f"A must define forward(x), but {type(self).__name__} does not")

    def adjoint(self, y: Tensor) -> Tensor:
        """`A^H y`, from `(..., m)` to `(..., n)`."""
        raise TypeError(f"A must define adjoint(y), but {type(self).__name__} does not")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Empty, unless there is one matrix, mask or kernel per problem."""
        return ()

    @property
    def dtype(self) -> torch.dtype | None:
        """The promoted dtype of its floating-point tensors, or None if it just follows its input."""
        dtype = None
        for tensor in chain(self.parameters(), self.buffers()):
            if tensor.is_floating_point() or tensor.is_complex():
                dtype = tensor.dtype if dtype is None else torch.promote_types(dtype, tensor.dtype)
        return dtype

    @property
    def device(self) -> torch.device | None:
        """The device of its tensors, or None if it has none."""
        return next((tensor.device for tensor in chain(self.parameters(), self.buffers())), None)

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator that shares this one's parameters."""
        return Adjoint(self)

    def norm(self) -> Tensor:
        """The spectral norm, of shape `batch_shape`: deterministic, and erring on the high side."""
        if self._orthonormal_rows:
            return torch.ones(self.batch_shape, device=self.device)
        if (length := self._orthogonal_row_length) is not None:
            return scale_norm(torch.ones(self.batch_shape, device=self.device), length)
        return estimate_norm(self, self.device or self._checked_device)

    def to_dense(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> Tensor:
        """The explicit matrix, `(*batch_shape, m, n)`.

        Args:
            dtype: The precision to work in; by default the operator's own, or else torch's default. The
                matrix of a complex operator is complex in any case.
            device: Where the matrix goes; by default the operator's own device. An operator that holds no
                tensors is also evaluated there.
        """
        m, n = self.shape
        dtype = dtype or self.dtype or torch.get_default_dtype()
        if self.is_complex:
            dtype = torch.promote_types(dtype, torch.complex64)
        identity = torch.eye(min(m, n), dtype=dtype, device=self.device or device or self._checked_device)
        identity = identity.view(min(m, n), *(1 for _ in self.batch_shape), min(m, n))
        with full_precision(identity.device):
            matrix = self(identity).movedim(0, -1) if n <= m else self.adjoint(identity).conj().movedim(0, -2)
        return matrix.to(device=device, dtype=dtype).resolve_conj().contiguous()

    def __matmul__(self, other: Any) -> Any:
        """Compose with an operator or a matrix. A single vector `(n,)` is multiplied instead."""
        return self(other) if getattr(other, "ndim", None) == 1 else Composition(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        if getattr(other, "ndim", None) == 1:
            return self.adjoint(other.conj()).conj()
        return Composition(other, self)

    def __add__(self, other: Any) -> "Operator":
        return Operator._make_sum(self, other)

    def __radd__(self, other: Any) -> "Operator":
        is_start_of_sum = type(other) is int and other == 0
        return self if is_start_of_sum else Operator._make_sum(other, self)

    def __sub__(self, other: Any) -> "Operator":
        return Operator._make_sum(self, other, subtract=True)

    def __rsub__(self, other: Any) -> "Operator":
        return Operator._make_sum(other, self, subtract=True)

    def __neg__(self) -> "Operator":
        return Operator._make_multiple(self, -1)

    def __mul__(self, factor: Any) -> "Operator":
        return Operator._make_multiple(self, factor)

    def __rmul__(self, factor: Any) -> "Operator":
        return Operator._make_multiple(self, factor)

    def __truediv__(self, divisor: Any) -> "Operator":
        return Operator._make_multiple(self, divisor, divide=True)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    @property
    def _orthonormal_rows(self) -> bool:
        """Whether `A A^H = I` is known to hold."""
        return False

    @property
    def _orthogonal_row_length(self) -> float | None:
        """The r for which `A A^H = r^2 I`, if one is known."""
        return 1.0 if self._orthonormal_rows else None

    def _band(self) -> Band | None:
        """The operator as a band, where it is known to be one. It must be real, and on the CPU."""
        return None

    def _check(self, like: Tensor) -> None:
        """Raise if the operator is unfit to solve with, for signals of the dtype and device of `like`."""
        if not like.is_meta:
            check_tensors(self)
            check_adjoint(self, like)
            self._checked_device = like.device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Operator":
        """Let `.to(torch.float32)` or `.double()` set the precision of complex tensors, not drop a part."""

        def convert(tensor: Tensor) -> Tensor:
            if tensor.is_complex() and tensor.layout == torch.strided:
                pairs = torch.view_as_real(tensor.resolve_conj())
                if not fn(pairs.new_empty(0)).is_complex():
                    return torch.view_as_complex(fn(pairs))
            return fn(tensor)

        before = self.dtype
        super()._apply(convert, recurse)
        after = self.dtype
        if before is not None and after is not None and after.is_complex and not before.is_complex:
            self.is_complex = True
        return self

    def _hold(self, name: str, tensor: Tensor) -> None:
        """Keep an `nn.Parameter` as a parameter, and any other tensor as a buffer."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def on_one_device(parts: Sequence[Operator], name: str) -> list[Operator]:
    """A part that holds only indices and tables, such as a `DCT`, is copied to the device of the others.

    Left behind, it would upload them in every product, which a CUDA graph cannot capture.
    """
    devices = {part.device for part in parts} - {None}
    if len(devices) < 2:
        return list(parts)
    fixed = {part.device for part in parts if part.dtype is not None} - {None} or devices - {
        torch.device("cpu")
    }
    if len(fixed) > 1:
        raise ValueError(
            f"the parts of {name} must be on one device, got {' and '.join(sorted(map(str, fixed)))}"
        )
    (device,) = fixed
    return [part if part.device in (None, device) else deepcopy(part).to(device) for part in parts]


def _matrix_shape(shape: Any) -> tuple[int, int]:
    if not isinstance(shape, (tuple, list)) or len(shape) != 2:
        raise TypeError(f"shape must be a pair (m, n), got {shape!r}")
    m, n = shape
    if type(m) is int and type(n) is int and m > 0 and n > 0:
        return m, n
    for size in shape:
        check_integer(size, "each size in shape", at_least=1)
    return int(m), int(n)


class Adjoint(Operator):
    """`A.H`."""

    def __init__(self, operator: Operator) -> None:
        super().__init__((operator.shape[1], operator.shape[0]), is_complex=operator.is_complex)
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(as_vectors(x, "x", self.shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(as_vectors(y, "y", self.shape))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.operator.batch_shape

    @property
    def H(self) -> Operator:
        return self.operator

    def norm(self) -> Tensor:
        return self.operator.norm()

    @property
    def _orthonormal_rows(self) -> bool:
        return _is_unitary(self.operator)

    @property
    def _orthogonal_row_length(self) -> float | None:
        return self.operator._orthogonal_row_length if self.shape[0] == self.shape[1] else None

    def _check(self, like: Tensor) -> None:
        self.operator._check(like)
        self._checked_device = like.device


class Composition(Operator):
    """`left @ right`: `right` is applied first."""

    def __init__(self, left: Any, right: Any) -> None:
        left, right = Operator._as_operator(left), Operator._as_operator(right)
        if left.shape[1] != right.shape[0]:
            raise ValueError(
                f"cannot compose shapes {left.shape} @ {right.shape}: the inner sizes must agree. "
                "To apply an operator to a batch of signals, call it: A(x)"
            )
        super().__init__((left.shape[0], right.shape[1]), is_complex=left.is_complex or right.is_complex)
        self.left, self.right = on_one_device([left, right], "a composition")
        try:
            self._batch_shape = tuple(torch.broadcast_shapes(left.batch_shape, right.batch_shape))
        except RuntimeError as error:
            raise ValueError(
                f"cannot compose batch shapes {left.batch_shape} and {right.batch_shape}: they must broadcast"
            ) from error

    def forward(self, x: Tensor) -> Tensor:
        return self.left(self.right(as_vectors(x, "x", self.shape)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(as_vectors(y, "y", self.shape)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._batch_shape

    def norm(self) -> Tensor:
        if self.right._orthonormal_rows:
            return self.left.norm().expand(self.batch_shape)
        if _is_unitary(self.left):
            return self.right.norm().expand(self.batch_shape)
        return super().norm()

    @property
    def _orthonormal_rows(self) -> bool:
        return is_one(self._orthogonal_row_length)

    @property
    def _orthogonal_row_length(self) -> float | None:
        left, right = self.left._orthogonal_row_length, self.right._orthogonal_row_length
        return None if left is None or right is None else left * right

    def _band(self) -> Band | None:
        right = self.right._band()
        left = None if right is None else self.left._band()
        if right is None or left is None or (product := left.times(right)) is None:
            return None
        if len(left.taken) == 0:
            return product
        taken = self.right.adjoint(torch.from_numpy(left.taken))
        return product._replace(taken=taken.numpy(force=True))

    def _check(self, like: Tensor) -> None:
        self.left._check(like)
        self.right._check(like)
        self._checked_device = like.device


def is_one(length: float | None) -> bool:
    """Up to the rounding of a few products, such as `sqrt(2) * 2**-0.5`."""
    return length is not None and math.isclose(length, 1, rel_tol=1e-15)


def _is_unitary(A: Operator) -> bool:
    return A._orthonormal_rows and A.shape[0] == A.shape[1]
