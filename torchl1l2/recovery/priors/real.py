"""Real data that is stored as complex numbers has a real x, and no more measurements than it has as reals."""

from dataclasses import dataclass

import torch

from ...operators import Dense, Operator
from ..problem import Answer
from .prior import Call, Prior


@dataclass(frozen=True)
class RealWhereDataIs(Prior):
    """For an A without imaginary parts."""

    prior: Prior
    joint: bool

    @property
    def is_complete(self) -> bool:  # type: ignore[override]
        return self.prior.is_complete

    def finds_noise(self, A: Operator) -> bool:
        return self.prior.finds_noise(A)

    def answer(self, call: Call) -> Answer:
        A = Dense(call.A.matrix.real) if type(call.A) is Dense else call.A
        real = self.prior.answer(call._replace(A=A, b=call.b.real, kept=None))
        if not call.options.is_real:
            real = real._replace(x=real.x.to(torch.promote_types(real.x.dtype, torch.complex64)))
        is_real = has_real_rows(call.b, self.joint)
        if is_real.all():
            return real
        x, *rest = self.prior.answer(call)
        fields = (torch.where(is_real, *pair) for pair in zip(real[1:], rest, strict=True))
        return Answer(torch.where(is_real.unsqueeze(-1), real.x, x), *fields)


def has_real_rows(b: torch.Tensor, joint: bool) -> torch.Tensor:
    """For each problem, whether its b and any that share its support have no imaginary parts."""
    is_real = ~b.imag.any(-1) if b.is_complex() else torch.ones_like(b[..., 0], dtype=torch.bool)
    return is_real.all(-1, keepdim=True) if joint else is_real


def is_real_in_disguise(A: Operator, b: torch.Tensor, joint: bool) -> bool:
    """Whether that is so of any problem."""
    if not (A.is_complex or b.is_complex()) or not has_real_rows(b, joint).any():
        return False
    return not A.is_complex or (type(A) is Dense and not A.matrix.imag.any())
