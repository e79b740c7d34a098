"""A `Sensing` that is kept between calls, and the check that A has not changed since."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.precision import full_precision
from ..common.tensors import seeded_normal
from ..operators import Dense, Operator
from .entry import Form, prepare_operator
from .model import ROUNDING_UNITS
from .sensing import Sensing


class Fingerprint(NamedTuple):
    """Version counters miss edits through NumPy, `.data` and closures. A product with a random x does not."""

    A: Operator
    tensors: tuple[Tensor, ...]
    probe: Tensor
    image: Tensor

    @staticmethod
    def of(A: Operator, dtype: torch.dtype, device: torch.device) -> "Fingerprint":
        probe = seeded_normal((1, A.shape[1]), 0, dtype, device)
        with torch.no_grad(), full_precision(device):
            return Fingerprint(A, _tensors(A), probe, A(probe).clone())

    def present_image(self) -> Tensor:
        with torch.no_grad(), full_precision(self.probe.device):
            return self.A(self.probe)

    def matches(self, A: Operator) -> bool:
        # The kept Sensing reads these very tensors, so equal copies of them will not do.
        is_same = A is self.A and list(map(id, _tensors(A))) == list(map(id, self.tensors))
        return is_same and (self._is_unchanged_matrix() or is_repeated(self.present_image(), self.image))

    def _is_unchanged_matrix(self) -> bool:
        """A product that repeats to the last bit needs no care about its precision, which takes time."""
        matrix = self.tensors[0].detach() if type(self.A) is Dense else None
        return (
            matrix is not None
            and matrix.dtype == self.probe.dtype
            and (self.probe @ matrix.mT).equal(self.image)
        )


def is_repeated(product: Tensor, earlier: Tensor) -> bool:
    """To rounding, as a GPU need not repeat a product to the last bit."""
    rounding = ROUNDING_UNITS * torch.finfo(earlier.dtype).eps * earlier.abs().amax(-1, keepdim=True)
    return product.shape == earlier.shape and bool(((product - earlier).abs() <= rounding).all())


def _tensors(A: Operator) -> tuple[Tensor, ...]:
    return (A.matrix,) if type(A) is Dense else (*A.parameters(), *A.buffers())


class Preparation(NamedTuple):
    sensing: Sensing
    form: Form
    fingerprint: Fingerprint | None


def prepare_sensing(
    A: Operator,
    form: Form,
    kept: Preparation | None,
    keep: bool,
    explicit: Callable[[Sensing], Sensing] = Sensing.explicit_if_small,
) -> Preparation:
    """`kept` if it still holds, or else A prepared anew, with a fingerprint if that is to be kept."""
    if (
        kept is not None
        and kept.form == form
        and kept.fingerprint is not None
        and kept.fingerprint.matches(A)
    ):
        return kept
    like = torch.empty(0, dtype=form.dtype, device=form.device)
    with full_precision(form.device):
        sensing = explicit(Sensing.of(prepare_operator(A, form), like.real if form.splits else like))
    return Preparation(sensing, form, Fingerprint.of(A, form.dtype, form.device) if keep else None)
