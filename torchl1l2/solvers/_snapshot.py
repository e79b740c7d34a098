"""A task as the forward pass saw it, for a backward pass that runs after the caller has moved on."""

from itertools import chain
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ..common.tensors import norm, seeded_normal
from ..core.joint import system_of
from ..core.model import Model
from ..core.system import System
from ..engines.task import Task
from ..operators import Operator

Module = TypeVar("Module", bound=nn.Module)


def snapshot(task: Task) -> Task:
    """Copy what is no larger than x, and pin the tensors that A has now. Keeps the graph."""
    model = Model._make(field.clone() if isinstance(field, Tensor) else field for field in task.model)
    return task._replace(system=system_of(_pinned(task.system.A), task.system.b.clone()), model=model)


def _pinned(module: Module) -> Module:
    """A twin on the same tensors, which neither an assignment nor the end of a `functional_call` reaches."""
    if isinstance(module, torch.jit.ScriptModule):  # its state is not held in Python
        return module
    twin = object.__new__(type(module))  # `copy` is refused by parametrized modules
    vars(twin).update(
        vars(module),
        _parameters=dict(module._parameters),
        _buffers=dict(module._buffers),
        _modules={name: None if child is None else _pinned(child) for name, child in module._modules.items()},
    )
    return twin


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
        """Allow a relative `tol`, as a GPU need not repeat a product to the last bit."""
        if not (norm(A(self.probe) - self.image) <= tol * norm(self.image)).all():
            raise RuntimeError(
                "A was modified between the forward and the backward pass of solve or L1L2Layer, in place or "
                "through something that its functions refer to: call backward before changing A, or give "
                "each call its own copy"
            )
