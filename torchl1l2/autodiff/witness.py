"""The check that A is still what the forward pass saw, when a backward pass runs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.precision import full_precision
from ..common.tensors import norm, seeded_normal
from ..operators import Operator
from .operator_state import twin

MODIFIED = (
    "A was modified between the forward and the backward pass, in place or through something that its "
    "functions refer to: call backward before changing A or a transform, or give each call its own copy"
)
_TOL_POWER = 0.6  # of machine epsilon: 7e-5 in 32 bits and 4e-10 in 64, clear of the floor that rounding sets


def tolerance(dtype: torch.dtype) -> float:
    """The relative accuracy of a derivative."""
    return torch.finfo(dtype).eps ** _TOL_POWER


class Witness(NamedTuple):
    """A product with a random x. It shows the edits that autograd misses: by NumPy, `.data` or a closure."""

    A: Operator
    probe: Tensor
    image: Tensor

    @staticmethod
    def of(A: Operator, dtype: torch.dtype, device: torch.device) -> "Witness":
        probe = seeded_normal((1, A.shape[1]), 0, dtype, device)
        with torch.no_grad(), full_precision(device):
            return Witness(A, probe, A(probe).clone())

    def check(self) -> None:
        with torch.no_grad(), full_precision(self.probe.device):
            check_repeated(self.A(self.probe), self.image, tolerance(self.image.dtype), MODIFIED)


def check_repeated(product: Tensor, expected: Tensor, tol: float, complaint: str) -> None:
    """Allow a relative `tol`, as a GPU need not repeat a product to the last bit."""
    if not (norm(product - expected) <= tol * norm(expected)).all():
        raise RuntimeError(complaint)


def watch(A: Operator, dtype: torch.dtype, *results: Tensor) -> None:
    """Check that A is still the same whenever a gradient reaches one of the results."""
    witness = Witness.of(twin(A), dtype, results[0].device)
    for result in results:
        if result.requires_grad:
            result.register_hook(lambda grad: witness.check())
