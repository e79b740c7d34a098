"""What an engine is given, what it returns, and when it stops."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.batching import RUNNING
from ..core.model import Model
from ..core.system import System
from ..solution import Status

RUN_OFF = 100.0  # times the longer of the start and a natural solution: beyond it, x has run off
_RESOLVED = 0.25  # the highest rounding floor, in units of lam, at which coming to rest is convergence


class Task(NamedTuple):
    """A batch to solve. Every tensor has one row per problem."""

    system: System
    model: Model
    tol: float
    max_iter: int

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The residual beyond eps, and `grad h`."""
        excess = self.model.excess(self.system.residual(x))
        return excess, self.system.A.adjoint(excess)

    def lasso(self) -> "Task":
        return self._replace(model=self.model._replace(damping=torch.zeros_like(self.model.lam)))

    def length_limit(self, start: Tensor) -> Tensor:
        """The `||x||` that counts as running off. The lasso never does."""
        limit = RUN_OFF * torch.maximum(norm(start), norm(self.system.b) / self.system.column_norm)
        return limit if self.model.damping is None else torch.where(self.model.damping > 0, limit, torch.inf)

    def judge(
        self, x: Tensor, violation: Tensor, previous: Tensor, limit: Tensor, iterations: Tensor
    ) -> Tensor:
        """Each problem's status, from its violation now and at the last look."""
        length, column_norm = norm(x), self.system.column_norm
        floor = 8 * torch.finfo(length.dtype).eps * column_norm * (norm(self.system.b) + column_norm * length)
        at_floor = (violation <= floor) & (violation >= previous / 2) & (self.tol > 0)
        status = torch.where(iterations >= self.max_iter, int(Status.MAX_ITER), RUNNING)
        status = torch.where(at_floor, int(Status.STALLED), status)
        # A floor near lam itself hides the penalty, so resting on it shows nothing.
        bound = torch.where(at_floor, max(self.tol, _RESOLVED) * self.model.lam, self.tol * self.model.lam)
        status = torch.where(violation <= bound, int(Status.CONVERGED), status)
        return torch.where(length <= limit, status, int(Status.DIVERGED))


class Outcome(NamedTuple):
    """`x` and the `start` of the ratio's descent are `(count, n)`; the rest is `(count, 1)`."""

    x: Tensor
    start: Tensor
    iterations: Tensor
    status: Tensor

    def without_run_off(self) -> "Outcome":
        """Put the start in place of an iterate that ran off, which would be of no use."""
        return self._replace(x=torch.where(self.status == Status.DIVERGED, self.start, self.x))
