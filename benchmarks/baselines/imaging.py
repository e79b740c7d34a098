"""The usual ways to reconstruct a real image, given A as an operator and a tuned `lam`."""

import torch
from torch import Tensor

from torchl1l2.operators import Operator

# The primal step should be about the distance to the solution over the size of the dual, which is lam. For
# grey levels from 0 to 1, this comes within 0.05 dB of the limit in 300 steps at the best lam.
_DISTANCE = 0.012


def total_variation(A: Operator, b: Tensor, shape: tuple[int, int], lam: float, steps: int = 300) -> Tensor:
    """Isotropic, by Chambolle and Pock's method, for `||A|| <= 1`."""
    x = ahead = A.adjoint(b).real.reshape(shape)
    flow, misfit, step = x.new_zeros(2, *shape), torch.zeros_like(b), _DISTANCE / lam
    for _ in range(steps):
        flow[0, :-1].add_(ahead.diff(dim=0), alpha=1 / (16 * step))
        flow[1, :, :-1].add_(ahead.diff(dim=1), alpha=1 / (16 * step))
        flow /= torch.hypot(*flow).div_(lam).clamp_(min=1)
        misfit = torch.lerp(misfit, A(ahead.flatten()) - b, 1 / (1 + 2 * step))
        gradient = A.adjoint(misfit).real.reshape(shape) - flow[0] - flow[1]
        gradient[1:] += flow[0, :-1]
        gradient[:, 1:] += flow[1, :, :-1]
        x, ahead = x.sub(gradient, alpha=step), x.sub(gradient, alpha=2 * step)
    return x.flatten()


def richardson_lucy(A: Operator, counts: Tensor, steps: int) -> Tensor:
    """For a blur whose kernel sums to 1."""
    x = torch.full_like(counts, float(counts.mean()))
    for _ in range(steps):
        x = x * A.adjoint(counts / A(x).clamp(min=1e-6)).relu()
    return x
