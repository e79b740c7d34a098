"""Recovery as a differentiable layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..common.checks import as_flag, check_choice, check_number
from ..common.partition import as_labels
from ..common.tensors import Scalar, as_tensor, in_precision, real_dtype
from ..common.torch_internals import under_func
from ..core.entry import in_place_of
from ..engines.choice import ENGINES
from ..migrations import upgrade_layer_for_state, upgrade_module
from ..operators import Operator, as_operator
from ..solvers import solve
from ._form import learned_copy
from ._transformed import solve_transformed


class L1L2Layer(nn.Module):
    """Map measurements to the solution of the L1/L2 model, with implicit gradients.

    The forward pass is `solve`. The backward pass solves one linear system on the support, so neither its
    time nor its memory depends on the iteration count. Gradients reach `b`, `lam`, `eps`, `damping`,
    `weights`, a dense `A` and an operator's parameters; any of these given as an `nn.Parameter` is learned as
    it is, so clamp it to its range after each update.
    A problem whose answer is 0, or which ran off along the null space, passes zero gradients.

    The layer works under `torch.func`, `torch.compile(fullgraph=True)` and `torch.export`. It has no second
    derivatives.

    Args:
        A: A matrix `(m, n)`, or anything else that `operators.as_operator` takes. It is kept as `layer.A`.
        lam: The weight of the L1 norm: a positive number, or one value per problem.
        eps: The residual norm that costs nothing.
        weights: Factors of the entries in the L1 norm, `(..., n)`. A group takes the mean of its own.
        damping: From 0 (the lasso) to 1 (L1/L2).
        radius: A bound on `||x||_2`, as a number; `math.inf` for none. By default 1.2 times the length of the
            lasso's solution, which the gradients follow.
        learn_lam: Learn `lam`, through its logarithm `log_lam` so that it stays positive.
        learn_A: Learn a copy of the dense matrix `A`, as `layer.A.matrix`.
        nonnegative: Require `x >= 0`.
        real: Require a real `x` although `A` or `b` is complex.
        joint: The signals along axis -2 of `b` share one support, as in `solve`.
        groups: Integer labels, `(n,)`, kept as a buffer. Entries with the same label are zero or non-zero
            together.
        engine: As in `solve`.
        tol: As in `solve`.
        max_iter: As in `solve`.

    Examples:
        >>> import torchl1l2 as tl
        >>> A, b, x = tl.problems.gaussian(40, 100, sparsity=5, batch=8, noise=0.01)
        >>> layer = tl.L1L2Layer(A, lam=0.05, learn_lam=True)
        >>> (layer(b) - x).square().mean().backward()
        >>> bool(layer.log_lam.grad > 0)  # a smaller lam would do better
        True
    """

    eps: Tensor
    damping: Tensor
    weights: Tensor | None
    groups: Tensor | None
    _fixed_lam: Tensor

    def __init__(
        self,
        A: Any,
        lam: Scalar,
        *,
        eps: Scalar = 0.0,
        weights: Any = None,
        damping: Scalar = 1.0,
        radius: float | None = None,
        learn_lam: bool = False,
        learn_A: bool = False,
        nonnegative: bool = False,
        real: bool = False,
        joint: bool = False,
        groups: Any = None,
        engine: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__()
        check_choice(engine, "engine", ENGINES)
        self.A: Operator = as_operator(A)
        if learn_A:
            self.A = learned_copy(self.A)
        if radius is not None:
            check_number(radius, "radius", positive=True, allow_infinite=True)
        self.radius = None if radius is None else float(radius)
        self.nonnegative, self.real = nonnegative, real
        self.engine, self.tol, self.max_iter = engine, tol, max_iter

        dtype = real_dtype(self.A.dtype or torch.get_default_dtype())
        lam = self._as_state(lam, "lam", dtype, positive=True)
        self.log_lam = nn.Parameter(lam.detach().log()) if learn_lam else None
        if not learn_lam:
            self._keep("_fixed_lam", lam)
        self._keep("eps", self._as_state(eps, "eps", dtype))
        self._keep("damping", self._as_state(damping, "damping", dtype, at_most=1))
        self._keep("weights", None if weights is None else self._as_tensor(weights, "weights"))
        self.joint = as_flag(joint, "joint")
        labels = None if groups is None else as_labels(groups, self.A.shape[1]).to(self.A.device, copy=True)
        self._keep("groups", labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_module(self)

    @property
    def _version(self) -> int:  # type: ignore[override]
        """Torch puts this in a state dict's metadata. At 1, the state was made without a ball."""
        return 1 if self.radius == math.inf else 2

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: dict[str, Any], *args: Any) -> None:
        upgrade_layer_for_state(self, metadata)
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def _as_tensor(self, value: Any, name: str) -> Tensor:
        """Lists and arrays follow A, whose device may have no float64."""
        tensor = as_tensor(value, name)
        if isinstance(value, Tensor) or self.A.dtype is None:
            return tensor
        return in_precision(tensor, torch.promote_types(self.A.dtype, torch.float32)).to(self.A.device)

    def _as_state(self, value: Any, name: str, dtype: torch.dtype, **bounds: Any) -> Tensor:
        if isinstance(value, Tensor) or hasattr(value, "__len__"):
            tensor = self._as_tensor(value, name)
            if tensor.numel() and not (tensor.is_meta or under_func()):  # each call checks it again
                check_number(tensor.detach().min().item(), name, **bounds)
            return tensor
        check_number(value, name, **bounds)
        return torch.tensor(float(value), dtype=dtype, device=self.A.device)

    def _keep(self, name: str, value: Tensor | None) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    @property
    def lam(self) -> Tensor:
        """The present weight of the L1 norm."""
        return (self._fixed_lam if self.log_lam is None else self.log_lam.exp()).real

    def forward(
        self,
        b: Any,
        *,
        lam: Scalar | None = None,
        eps: Scalar | None = None,
        weights: Any = None,
        x0: Any = None,
        A: Any = None,
    ) -> Tensor:
        """Solve for `b` of shape `(..., m)` and return `x`, `(..., n)`.

        `A`, `lam`, `eps` and `weights` replace the layer's own for this call, so that another network can
        predict them. `x0` is a warm start, which never leads to a higher objective than none.
        """
        # `.to(torch.complex64)` makes every tensor of a module complex, the real parameters too.
        own_weights = None if self.weights is None else self.weights.real
        arguments: dict[str, Any] = {
            "lam": self.lam if lam is None else lam,
            "eps": self.eps.real if eps is None else eps,
            "weights": own_weights if weights is None else weights,
            "damping": self.damping.real,
            "radius": self.radius,
            "x0": x0,
            "nonnegative": self.nonnegative,
            "real": self.real,
            "joint": self.joint,
            "groups": self.groups,
            "engine": self.engine,
            "tol": self.tol,
            "max_iter": self.max_iter,
        }
        A = self.A if A is None else in_place_of(self.A, A)
        if torch.compiler.is_compiling() or under_func():
            return solve_transformed(A, b, arguments)
        return solve(A, b, **arguments).x

    def extra_repr(self) -> str:
        return f"m={self.A.shape[0]}, n={self.A.shape[1]}, engine={self.engine!r}"
