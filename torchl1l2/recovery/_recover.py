"""The entry point: validate, remove the units, run the pipeline, restore the units."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_integer
from ..common.tensors import Scalar, as_tensor, norm, squared
from ..core.arguments import scalar_rows
from ..core.entry import (
    check_matrix,
    full_precision,
    outside_compiled_graphs,
    prepare,
    requires_grad,
    uses_numba,
)
from ..core.system import System
from ..operators import as_operator
from ..solution import Status, warn_unconverged
from ._fit import Target
from ._pipeline import answer
from ._search import Budget


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`. Every tensor but `x` has the batch shape.

    Attributes:
        x: The signal, `(..., n)`.
        exact: True only if `x` is sparse, fits `b` to rounding, and no column can be exchanged for another.
        residual_norm: `||Ax - b||`.
        noise: The noise's standard deviation per measurement: as given, or else estimated (0 for exact data).
        status: `Status.CONVERGED`, or `Status.POOR_FIT` where the residual is far above the given noise.
    """

    x: Tensor
    exact: Tensor
    residual_norm: Tensor
    noise: Tensor
    status: Tensor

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
) -> Recovery:
    """Recover a sparse or compressible signal from `b = A x + noise`, with nothing to tune.

    A greedy least-squares fit settles easy problems. Harder ones get a search in which reweighted L1/L2
    solutions, restarts and local moves propose supports, and each is refitted, pruned and checked. Where no
    sparse fit stands clear of the noise, the answer is a shrinkage estimate tuned on the data. The units of
    `A` and `b` do not matter.

    The result is not differentiable, and inputs that require grad are refused: use `L1L2Layer` or `solve`.

    Args:
        A: A matrix `(m, n)` or `(..., m, n)`, or anything else that `operators.as_operator` takes.
        b: The measurements, `(..., m)`.
        noise: The standard deviation of each measurement's noise, as a number or one value per problem;
            0 for exact data; None if unknown. For complex data it is the root of `E |noise|^2`.
        nonnegative: Require `x >= 0`. Implies `real`.
        real: Require a real `x` although `A` or `b` is complex.
        engine: `"torch"`, `"numba"` (real matrices on the CPU), or `"auto"`.
        effort: The most rounds of search; 0 skips it. By default 40 for small matrices, down to 3 for large.
        progress: Show a progress bar over the problems.

    Returns:
        A `Recovery`.

    Warns:
        ConvergenceWarning: Once, if any problem cannot be fitted to within the given noise.

    Examples:
        >>> import torchl1l2 as tl
        >>> A, b, x = tl.problems.dct(64, 1024, sparsity=12, oversampling=5, decades=3)
        >>> recovery = tl.recover(A, b)
        >>> bool(recovery.exact), bool((recovery.x - x).norm() < 1e-9 * x.norm())
        (True, True)
    """
    A, b = as_operator(A), as_tensor(b, "b")
    system, layout = prepare(A, b, real=real or nonnegative)
    if effort is not None:
        check_integer(effort, "effort")
    if noise is not None:
        noise = scalar_rows(noise, "noise", system, layout).detach()
    if requires_grad(system):
        raise ValueError(
            "A or b requires grad, but recover is not differentiable: use L1L2Layer or solve for gradients, "
            "or call recover under torch.no_grad()"
        )
    # The data is only as precise as the coarser of its two types.
    rounding = min(max(torch.finfo(dtype).eps for dtype in (A.dtype or b.dtype, b.dtype)) ** 0.8, 1e-2)
    parts = system.m // A.shape[0]  # 2 where complex measurements were split in two real ones
    with full_precision(b.device), _progress(len(system), progress) as on_done:
        system = system.explicit_if_small()
        numba = uses_numba(engine, system) and not system.b.is_complex()
        settings = _Settings(rounding, bool(nonnegative), numba, effort, on_done)
        result = _run(system, None if noise is None else noise / math.sqrt(parts), settings)
    if noise is None:
        noise = result.noise if parts == 1 else result.noise * math.sqrt(parts)
    warn_unconverged(result.status)
    return Recovery(
        layout.signals(result.x),
        *map(layout.scalars, (result.exact, result.residual_norm, noise, result.status)),
    )


class _Settings(NamedTuple):
    rounding: float
    nonnegative: bool
    numba: bool
    effort: int | None
    on_done: Callable[[int], object]


class _Result(NamedTuple):
    x: Tensor
    exact: Tensor
    residual_norm: Tensor
    noise: Tensor
    status: Tensor


def _run(system: System, noise: Tensor | None, settings: _Settings) -> _Result:
    """Fill the result chunk by chunk, so that a large batch needs little more memory than its signals."""
    count, scale = len(system), None
    if settings.numba:
        from ._numba_fit import exact_first_fits

        wanted = None if noise is None else noise.numpy()[:, 0] == 0
        arrays, scale = exact_first_fits(
            system, wanted, settings.rounding, settings.nonnegative, settings.on_done
        )
        result = _Result(
            *map(torch.from_numpy, (*arrays, np.zeros((count, 1)), np.zeros((count, 1), np.int64)))
        )
        if arrays[1].all():
            return result
    else:
        zeros = system.b.real.new_zeros(count, 1)
        result = _Result(system.zeros(), zeros.bool(), zeros.clone(), zeros.clone(), zeros.long())
    with torch.no_grad():
        scales = (
            _inverse_column_norms(system) if scale is None else torch.from_numpy(scale).to(system.b.dtype)
        )
        pending = (~result.exact)[:, 0].nonzero()[:, 0]
        for rows in pending.split(system.chunk_size()) if len(pending) else ():
            part = _run_pipeline(
                system if len(rows) == count else system.take(rows),
                scales.expand(len(rows), system.n) if system.is_shared else scales[rows],
                None if noise is None else noise[rows],
                settings,
            )
            for whole, field in zip(result, part, strict=True):
                whole[rows] = field.to(whole.dtype)
    return result


def _run_pipeline(system: System, scale: Tensor, noise: Tensor | None, settings: _Settings) -> _Result:
    length = _length(system.b)
    target = Target(
        system=system.with_b(system.b / length),
        scale=scale,
        noise=None if noise is None else (noise / length).clamp(max=1e3),
        rows=torch.full_like(length, system.m),
        rounding=settings.rounding,
        nonnegative=settings.nonnegative,
        numba=settings.numba,
    )
    x, exact, estimated_noise, misfit = answer(target, Budget.of(system, settings.effort), settings.on_done)
    status = _is_poor(target, misfit) * int(Status.POOR_FIT)
    return _Result(x * scale * length, exact, misfit * length, estimated_noise * length, status)


def _is_poor(target: Target, misfit: Tensor) -> Tensor:
    """Far beyond the given noise. Shrinkage leaves a little of b unexplained, which is no failure."""
    if target.noise is None:
        return torch.zeros_like(misfit, dtype=torch.bool)
    return misfit > 3 * target.noise_energy.sqrt() + 0.05


def _length(b: Tensor) -> Tensor:
    """`||b||`, kept above 0, without squaring numbers that could overflow."""
    peak = b.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(b.dtype).tiny)
    return peak * norm(b / peak).clamp(min=1)


def _inverse_column_norms(system: System) -> Tensor:
    """`(1, n)` or `(count, n)`, with 0 for a zero column; `(1, 1)` for an operator. Also checks A."""
    matrix = system.matrix
    if matrix is None:
        lengths = system.column_norm
    else:
        peak = matrix.abs().amax(-2, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)
        lengths = (peak[..., 0, :] * squared(matrix / peak).sum(-2).sqrt()).reshape(-1, system.n)
    check_matrix(system, lengths.amax(-1))
    return lengths.reciprocal().nan_to_num_(posinf=0.0)


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda done: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="recover", unit="problem", delay=0.5) as bar:
        yield bar.update
