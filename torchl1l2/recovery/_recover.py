"""The entry points, and their result."""

import cmath
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..analysis.plugged import Denoiser
from ..common.tensors import Scalar
from ..core.entry import in_place_of, outside_compiled_graphs
from ..migrations import upgrade_module
from ..operators import Operator, as_operator
from ..solution import Status
from .call import Cache, Result, answer_call
from .diagnosis import Fault, warn_of_faults
from .options import Options


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`. Each tensor has the batch shape, unless another is given.

    Attributes:
        x: The signal, `(..., n)`.
        exact: True only if `x` is sparse, fits `b` to rounding, and no column can be exchanged for another.
        residual_norm: `||Ax + intercept - b||`, with any `row_weights`, and without the outliers.
        noise: The noise's standard deviation per measurement: as given, or else estimated (0 for exact data).
            With `row_weights`, it is that of the weighted measurements.
        status: `Status.CONVERGED`; `POOR_FIT` where the data contradicts the model or exceeds the noise; or
            `AMBIGUOUS` where it cannot tell signal from noise. The warning names the cause.
        method: A `Method` value, the kind of answer. None only in a result that was stored without it.
        intercept: The offset c in `b = A x + c`, if `intercept` was set.
        outliers: Which measurements were left out as wild, `(..., m)`, if `robust` was set.
        noise_model: A `NoiseModel` value, the noise that `x` was fitted under. It says nothing of what
            `intercept`, `row_weights` and `robust` have removed. None only in a result stored without it.
        std: How far each entry is likely to be from the truth, as a root mean square, `(..., n)`, if
            `uncertainty` was set.
        inclusion: Each entry's probability of being non-zero, `(..., n)`, likewise. With a `transform`, it is
            that of the coefficients.
    """

    x: Tensor
    exact: Tensor
    residual_norm: Tensor
    noise: Tensor
    status: Tensor
    method: Tensor | None = None
    intercept: Tensor | None = None
    outliers: Tensor | None = None
    noise_model: Tensor | None = None
    std: Tensor | None = None
    inclusion: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED


@outside_compiled_graphs
def recover(
    A: Any,
    b: Any,
    *,
    noise: Scalar | None = None,
    nonnegative: bool = False,
    real: bool = False,
    engine: str = "auto",
    effort: int | None = None,
    progress: bool = False,
    shape: int | tuple[int, ...] | None = None,
    transform: Any = None,
    bounds: tuple[Any, Any] | None = None,
    intercept: bool = False,
    row_weights: Any = None,
    robust: bool = False,
    joint: bool = False,
    groups: Any = None,
    max_nonzeros: int | None = None,
    noise_model: str = "auto",
    total: Any = None,
    free: Any = None,
    clipped: tuple[Any, Any] | None = None,
    uncertainty: bool = False,
    denoiser: Denoiser | None = None,
) -> Recovery:
    """Recover a sparse or compressible signal from `b = A x + noise`, with nothing to tune.

    A greedy least-squares fit settles easy problems. The rest get message passing (EM-VAMP), which learns
    the noise level and a prior from the data, and a refit on the support that it finds. A search over
    supports follows only where the evidence says that it can pay. The answer is a sparse fit or, where none
    is significant, the posterior mean. The units of `A` and `b` do not matter.

    A recording, an image or a volume is not sparse itself: give its `shape`. A picture then goes through a
    pretrained network. The others are shrunk in a transform, whose kind and strength the data chooses.

    For many calls with one A, or for gradients, use `Recoverer`. Here inputs that require grad are refused.

    Args:
        A: A matrix `(m, n)` or `(..., m, n)`, or anything else that `operators.as_operator` takes.
        b: The measurements, `(..., m)`.
        noise: The standard deviation of each measurement's noise, as a number or one value per problem;
            0 for exact data; None if unknown. For complex data it is the root of `E |noise|^2`.
        nonnegative: Require `x >= 0`. Implies `real`.
        real: Require a real `x` although `A` or `b` is complex.
        engine: `"torch"`, `"numba"` (matrices and bands on the CPU), or `"auto"`.
        effort: The most rounds of each search; 0 skips them. By default the evidence decides, up to 100 for
            small matrices and 3 for large. Given, it is spent on every problem without a significant fit.
        progress: Show a progress bar over the problems.
        shape: The one to three sizes of a sampled signal. `x` stays flat, row by row.
        transform: An operator or matrix T for which `T x` is sparse, in place of the library's choice.
        bounds: `(low, high)` for a real `x`. Each is None, a number, or an array of the shape of `x` or of
            `shape`. The answer is fitted inside them, and not clipped to them.
        intercept: Fit `b = A x + c`, where the offset c is free of penalty and of any sign constraint.
        row_weights: Factors of the residual, `(..., m)`: `1 / sigma` for uneven noise, and 0 or False for a
            missing measurement, whose entry of `b` may be NaN. `noise` is then that of the weighted `b`.
        robust: Find wild measurements, and leave them out.
        joint: The signals along axis -2 of `b` share one support.
        groups: Integer labels, `(n,)`. The entries of a group are zero or non-zero together.
        max_nonzeros: Return the best fit with at most this many entries, or groups. Given `noise`, those
            that it explains are left out. With an orthonormal `transform`, this and the last two options
            concern the coefficients.
        noise_model: `"auto"` finds out what the noise is like, and fits x under that model. `"white"` skips
            that. The name of another `NoiseModel`, such as `"poisson"`, imposes it.
        total: The sum of a real `x`, as a number or one value per problem: 1 for abundances and weights.
        free: Columns that are always in, with no penalty, sign or bound: indices, or booleans `(n,)`.
        clipped: `(low, high)` for a real `b`, each None, a number or an array. A measurement at a limit says
            only that the true one lies beyond it.
        uncertainty: Also return each entry's standard deviation, and its probability of being non-zero.
        denoiser: With `shape`, a function `(x, sigma) -> x` in place of the library's prior, as deepinv's
            denoisers are. x is `(batch, channels, *sizes)` in your units, and sigma is `(batch,)`.

    Returns:
        A `Recovery`.

    Warns:
        ConvergenceWarning: Once, with a remedy, if the data contradicts A, the given noise or the bounds,
            or cannot tell signal from noise.

    Examples:
        >>> import torchl1l2 as tl
        >>> A, b, x = tl.problems.dct(64, 1024, sparsity=12, oversampling=5, decades=3)
        >>> recovery = tl.recover(A, b)
        >>> bool(recovery.exact), bool((recovery.x - x).norm() < 1e-9 * x.norm())
        (True, True)
    """
    A = as_operator(A)
    options = Options.of(
        A, nonnegative=nonnegative, real=real, engine=engine, effort=effort, progress=progress, shape=shape,
        transform=transform, bounds=bounds, intercept=intercept, robust=robust, joint=joint, groups=groups,
        max_nonzeros=max_nonzeros, noise_model=noise_model, total=total, free=free, clipped=clipped,
        uncertainty=uncertainty, denoiser=denoiser,
    )  # fmt: skip
    recovery, fault = _recovery_of(answer_call(A, b, noise, row_weights, options, None))
    warn_of_faults(fault)
    return recovery


class Recoverer(nn.Module):
    """`recover` as a module: for many calls with one A, and as a layer with no `lam` to choose.

    What depends on A alone is computed when a call first needs it, and kept: checks, column norms, an
    operator's matrix, the Gram matrix and the spectrum. Each call uses a product with A to see that A is
    still the same, and starts afresh if it is not. Answers are those of `recover`, to rounding, whatever
    calls came before.

    `x`, `residual_norm` and `intercept` are differentiable in b and in A's tensors, once and in reverse mode.
    What the searches have decided is held fixed: the kind of answer, a fit's support, the outliers, and the
    noise model with its parameters. The other arguments are constants.

    Args:
        A: As in `recover`. It is kept as `recoverer.A`.
        noise: The noise level for calls that give none.
        nonnegative: As in `recover`.
        real: As in `recover`.
        engine: As in `recover`.
        effort: As in `recover`.
        progress: As in `recover`.
        shape: As in `recover`.
        transform: As in `recover`. It is kept as `recoverer.transform`.
        bounds: As in `recover`.
        intercept: As in `recover`.
        row_weights: The weights for calls that give none.
        robust: As in `recover`.
        joint: As in `recover`.
        groups: As in `recover`.
        max_nonzeros: As in `recover`.
        noise_model: As in `recover`.
        total: As in `recover`.
        free: As in `recover`.
        clipped: As in `recover`.
        uncertainty: As in `recover`.
        denoiser: As in `recover`. It is kept as `recoverer.denoiser`. To train one, use `LearnedPPGA`.

    Examples:
        >>> import torchl1l2 as tl
        >>> A, frames, x = tl.problems.gaussian(64, 256, sparsity=6, noise=0.01, batch=3)
        >>> recoverer = tl.Recoverer(A)
        >>> [bool((recoverer(b).x - truth).norm() < 0.1) for b, truth in zip(frames, x)]
        [True, True, True]
        >>> recoverer(frames.requires_grad_()).x.square().sum().backward()
        >>> frames.grad.shape
        torch.Size([3, 64])
    """

    _noise: Scalar | None
    _row_weights: Any

    def __init__(
        self,
        A: Any,
        *,
        noise: Scalar | None = None,
        nonnegative: bool = False,
        real: bool = False,
        engine: str = "auto",
        effort: int | None = None,
        progress: bool = False,
        shape: int | tuple[int, ...] | None = None,
        transform: Any = None,
        bounds: tuple[Any, Any] | None = None,
        intercept: bool = False,
        row_weights: Any = None,
        robust: bool = False,
        joint: bool = False,
        groups: Any = None,
        max_nonzeros: int | None = None,
        noise_model: str = "auto",
        total: Any = None,
        free: Any = None,
        clipped: tuple[Any, Any] | None = None,
        uncertainty: bool = False,
        denoiser: Denoiser | None = None,
    ) -> None:
        super().__init__()
        self.A: Operator = as_operator(A)
        self._options = Options.of(
            self.A, nonnegative=nonnegative, real=real, engine=engine, effort=effort, progress=progress,
            shape=shape, transform=transform, bounds=bounds, intercept=intercept, robust=robust, joint=joint,
            groups=groups, max_nonzeros=max_nonzeros, noise_model=noise_model, total=total, free=free,
            clipped=clipped, uncertainty=uncertainty, denoiser=denoiser, differentiable=True,
        )  # fmt: skip
        self.transform = self._options.structure and self._options.structure.transform
        self.denoiser = denoiser
        for name, value in (("_noise", noise), ("_row_weights", row_weights)):
            if isinstance(value, Tensor):  # as a buffer, it follows the module to its device
                self.register_buffer(name, value, persistent=False)
            else:
                setattr(self, name, value)
        self._preparation: Cache | None = None

    @outside_compiled_graphs
    def forward(
        self, b: Any, noise: Scalar | None = None, *, row_weights: Any = None, A: Any = None
    ) -> Recovery:
        """Recover signals from the measurements `b`, `(..., m)`.

        `A` replaces the module's own for this call, and gets its gradients. The rest is as in `recover`.
        """
        noise = self._noise if noise is None else noise
        row_weights = self._row_weights if row_weights is None else row_weights
        if self._preparation is None:
            self._preparation = Cache()
        if (denoiser := self.denoiser) is not self._options.denoiser:
            self._options = replace(self._options, denoiser=denoiser)
        A, cache = (self.A, self._preparation) if A is None else (in_place_of(self.A, A), None)
        recovery, fault = _recovery_of(answer_call(A, b, noise, row_weights, self._options, cache))
        warn_of_faults(fault)
        return recovery

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_module(self)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_preparation": None}


def _recovery_of(result: Result) -> tuple[Recovery, Tensor | None]:
    """With its faults, if it has any."""
    answer, intercept, outliers, std, inclusion = result
    if not cmath.isfinite(answer.x.sum().item()) and not answer.x.isfinite().all():  # the sum is quicker
        raise ValueError(f"x is too large for {answer.x.dtype}: rescale A or b, or use a wider type")
    fault = answer.fault if answer.fault.count_nonzero() else None
    status = torch.zeros_like(answer.fault) if fault is None else _status_of(fault)
    fields = answer.x, answer.exact, answer.residual_norm, answer.noise, status, answer.method
    return Recovery(*fields, intercept, outliers, answer.noise_model, std, inclusion), fault


def _status_of(fault: Tensor) -> Tensor:
    fault = fault & ~int(Fault.NOISE_TOO_HIGH)  # the answer does fit b to within that noise
    return (fault.bool() * int(Status.POOR_FIT)).masked_fill_(fault == Fault.AMBIGUOUS, int(Status.AMBIGUOUS))
