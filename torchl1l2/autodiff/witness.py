"""The check that A is still what the forward pass saw, when a backward pass runs."""

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.preparation import Fingerprint
from ..operators import Operator
from .operator_state import snapshot

MODIFIED = (
    "A was modified between the forward and the backward pass, in place or through something that its "
    "functions refer to: call backward before changing A or a transform, or give each call its own copy"
)
_TOL_POWER = 0.6  # of machine epsilon: 7e-5 in 32 bits and 4e-10 in 64, clear of the floor that rounding sets


def tolerance(dtype: torch.dtype) -> float:
    """The relative accuracy of a derivative."""
    return torch.finfo(dtype).eps ** _TOL_POWER


def check_unchanged(witness: Fingerprint) -> None:
    check_repeated(witness.present_image(), witness.image, tolerance(witness.image.dtype), MODIFIED)


def check_repeated(product: Tensor, expected: Tensor, tol: float, complaint: str) -> None:
    """Allow a relative `tol`, as a GPU need not repeat a product to the last bit."""
    if not (norm(product - expected) <= tol * norm(expected)).all():
        raise RuntimeError(complaint)


def watch(A: Operator, dtype: torch.dtype, *results: Tensor) -> None:
    """Check that A is still the same whenever a gradient reaches one of the results."""
    witness = Fingerprint.of(snapshot(A), dtype, results[0].device)
    for result in results:
        if result.requires_grad:
            result.register_hook(lambda grad: check_unchanged(witness))
