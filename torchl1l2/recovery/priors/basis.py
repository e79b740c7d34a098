"""x is an orthonormal basis times coefficients, which have a prior of their own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...common.precision import full_precision
from ...common.tensors import in_precision
from ...operators import Operator
from ..problem import Answer
from .prior import Call, Prior


@dataclass(frozen=True)
class InBasis(Prior):
    transform: Operator  # from x to its coefficients
    coefficients: Prior

    @property
    def is_complete(self) -> bool:  # type: ignore[override]
        return self.coefficients.is_complete

    def answer(self, call: Call) -> Answer:
        T = self.transform
        start = None if call.start is None else T(call.start)
        found = self.coefficients.answer(call._replace(A=call.A @ T.H, kept=None, start=start))
        with full_precision(found.x.device), torch.set_grad_enabled(found.x.requires_grad):
            x = T.adjoint(in_precision(found.x, T.dtype or found.x.dtype))
        return found._replace(x=in_precision(x, found.x.dtype))

    def allowed(self, x: Tensor) -> Tensor:
        return torch.ones_like(x, dtype=torch.bool)

    def finds_noise(self, A: Operator) -> bool:
        return self.coefficients.finds_noise(A @ self.transform.H)
