"""A task as the forward pass saw it, for a backward pass that runs after the caller has moved on."""

from itertools import chain
from typing import NamedTuple

from torch import Tensor

from ..common.tensors import norm, seeded_normal
from ..core.joint import system_of
from ..core.model import Model
from ..core.system import System
from ..engines.task import Task
from ..operators import Operator
from .operator_state import pinned

MODIFIED = (
    "A was modified between the forward and the backward pass of solve or L1L2Layer, in place or through "
    "something that its functions refer to: call backward before changing A, or give each call its own copy"
)


def snapshot(task: Task) -> Task:
    """Copy what is no larger than x, and pin the tensors that A has now. Keeps the graph."""
    model = Model._make(field.clone() if isinstance(field, Tensor) else field for field in task.model)
    return task._replace(system=system_of(pinned(task.system.A, {}), task.system.b.clone()), model=model)


def versioned_tensors(A: Operator) -> list[Tensor]:
    """Those of A's tensors whose changes in place autograd can see."""
    return [tensor for tensor in chain(A.parameters(), A.buffers()) if not tensor.is_inference()]


class Witness(NamedTuple):
    """A product with a random x. It shows the edits that autograd misses: by NumPy, `.data` or a closure."""

    probe: Tensor
    image: Tensor

    @staticmethod
    def of(system: System) -> "Witness":
        probe = seeded_normal((1, system.n), 0, system.b.dtype, system.b.device)
        return Witness(probe, system.A(probe).clone())

    def check(self, A: Operator, tol: float) -> None:
        check_repeated(A(self.probe), self.image, tol, MODIFIED)


def check_repeated(product: Tensor, expected: Tensor, tol: float, complaint: str) -> None:
    """Allow a relative `tol`, as a GPU need not repeat a product to the last bit."""
    if not (norm(product - expected) <= tol * norm(expected)).all():
        raise RuntimeError(complaint)
