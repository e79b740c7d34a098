"""An operator given by a pair of functions."""

from collections.abc import Callable

from torch import Tensor

from ._base import Operator
from .transform import Transform
from .verify import check_result


class Functions(Transform):
    """An operator given by your own pair of functions on tensors.

    Each function receives a batch, one vector a row, in the precision and on the device of the data. Wrap one
    that takes single vectors in `torch.vmap`. Gradients pass through them as through any torch code; those
    that are an `nn.Module` also bring their parameters.

    Args:
        forward: `A x`, from `(batch, n)` to `(batch, m)`.
        adjoint: `A^H y`, from `(batch, m)` to `(batch, n)`.
        shape: `(m, n)`.
        is_complex: Whether A is complex. If so, the functions always receive complex tensors; if not, never.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> shift = tl.operators.Functions(lambda x: x.roll(1, -1), lambda y: y.roll(-1, -1), (3, 3))
        >>> shift(torch.tensor([1.0, 2.0, 3.0]))
        tensor([3., 1., 2.])
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        shape: tuple[int, int],
        *,
        is_complex: bool = False,
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        super().__init__(shape, is_complex=is_complex)
        self.forward_function, self.adjoint_function = forward, adjoint

    def _forward(self, x: Tensor) -> Tensor:
        y = self.forward_function(x)
        check_result(y, x, self.shape[0], "A's forward")
        return y

    def _adjoint(self, y: Tensor) -> Tensor:
        x = self.adjoint_function(y)
        check_result(x, y, self.shape[1], "A's adjoint")
        return x

    def _check(self, like: Tensor) -> None:
        Operator._check(self, like)
