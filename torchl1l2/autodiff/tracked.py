"""An engine, and a matrix's `Sensing`, that autograd can follow.

Eigenvectors have no derivative where eigenvalues repeat, as they do for orthonormal rows. So the basis stays
as it is, and a change of A shows as a coupling between its directions, which is 0 but has a derivative.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import divide, dot, norm
from ..core.autograd import checkpointed, variation
from ..core.sensing import MatrixSensing
from ..core.spectrum import RotatedSpectrum, Spectrum
from ..core.system import System
from ..engines.choice import TORCH, Engine
from ..engines.task import Outcome, Task
from ..operators import Dense
from .implicit import constant, lasso_solution


def tracked(engine: Engine, few_steps: int) -> Engine:
    """Its lassos have a graph.

    A lasso of `few_steps` ends far from its solution, so the steps themselves are differentiated.
    """

    def solve(task: Task, start: Tensor) -> Outcome:
        if task.max_iter <= few_steps:
            return checkpointed(_unrolled, task.system.b)(task, start)
        with torch.no_grad():
            outcome = engine.solve(task._replace(system=constant(task.system)), start.detach())
        return outcome._replace(x=lasso_solution(task.system, task.model, outcome.x))

    return replace(engine, solve=solve)


def _unrolled(task: Task, start: Tensor) -> Outcome:
    """With caches of its own, so that a second run does just what the first did."""
    return TORCH.solve(task._replace(system=System(task.system.A, task.system.b)), start)


class TrackedMatrix(MatrixSensing):
    @cached_property
    def column_scale(self) -> Tensor:
        scale = MatrixSensing(Dense(self.matrix.detach())).column_scale
        lengths = norm(self.matrix.mT * scale.unsqueeze(-1)).reshape(scale.shape)
        return scale * (1 - variation(lengths))

    @cached_property
    def spectrum(self) -> Spectrum:
        fixed = RotatedSpectrum.of(self.matrix.detach())
        if not self.matrix.requires_grad:
            return fixed
        return _CoupledSpectrum(self.matrix, fixed.left, fixed.given_values)


class _CoupledSpectrum(RotatedSpectrum):
    """Exact to first order in A. Nothing is left to be cached later, which a checkpoint would not repeat."""

    def __init__(self, matrix: Tensor, left: Tensor, values: Tensor) -> None:
        self._fixed = left, values
        left = _following_range(matrix, left, values)
        rows = left.mH @ matrix
        change = variation(rows) @ rows.detach().mH
        change = change + change.mH
        diagonal = change.diagonal(dim1=-2, dim2=-1)
        super().__init__(matrix, left, values + diagonal.real)
        spare = self.values.shape[-1] - values.shape[-1]
        self.coupling = Dense(pad(change - diagonal.diag_embed(), (0, spare, 0, spare)))
        _ = self.A

    def take(self, problems: Tensor | slice) -> Spectrum:
        if self._matrix.ndim == 2:
            return self
        return _CoupledSpectrum(self._matrix[problems], *(part[problems] for part in self._fixed))

    def whiten(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> Tensor:
        rough = super().whiten(residual, variance, noise_variance).detach()
        return super().whiten(residual - variance * self.coupling(rough), variance, noise_variance)

    def least_norm(self, b: Tensor) -> Tensor:
        return super().least_norm(b - self.coupling((b * (self.resolved / self.values)).detach()))

    def misfit(self, b: Tensor, variances: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.no_grad():
            whitened = (self.rotate(b).unsqueeze(-1) / variances(self.values)).movedim(-1, 0)
            one = torch.ones_like(self.values[:1, :1])
            slopes = variances(one) - variances(0 * one)
        return super().misfit(b, variances) - slopes * dot(whitened, self.coupling(whitened))[..., 0].T


def _following_range(matrix: Tensor, left: Tensor, values: Tensor) -> Tensor:
    """The basis, turning just so far that its resolved directions still span A's range."""
    resolved = Spectrum(None, values, values).resolved
    if left.shape[-2] == left.shape[-1] and resolved.all():
        return left
    shape = (*left.shape[:-2], 1, -1)
    inside = left * resolved.view(shape)
    leak = divide(variation(matrix) @ (matrix.detach().mH @ inside), values.view(shape))
    leak = leak - inside @ (inside.mH @ leak)
    return left + leak - left @ (leak.mH @ left)
