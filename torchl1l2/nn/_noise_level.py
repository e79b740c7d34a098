"""What a residual says of the noise level."""

import torch
from torch import Tensor
from torch.nn import functional

from ..analysis.frames import long_axes
from ..analysis.problem import NOISE_SEED, Problem
from ..common.tensors import dot, lifted, seeded_normal, squared
from ..operators.batches import rows_in_use

_PROBES = 2
_BLOCK_SAMPLES = 256  # the energy of as many samples of noise is known to about a tenth


class NoiseProbe:
    """Missed detail adds to a residual in some places and at some scales, and noise in all of them.

    So the residual is taken back to the signal's grid, and compared in blocks with white noise that has gone
    the same way. The quietest blocks tell the level.
    """

    def __init__(self, problem: Problem) -> None:
        system, self.problem, self.axes = problem.system, problem, long_axes(problem)
        self.in_use = rows_in_use(system.A, system.b)
        white = seeded_normal((_PROBES, 1, system.m), NOISE_SEED, system.b.dtype, system.b.device)
        self.expected = [torch.stack(each).mean(0) for each in zip(*map(self._energies, white), strict=True)]

    def __call__(self, residual: Tensor) -> Tensor:
        """Variances, `(count, 5)`: the residual's own, and at two scales the mean and the quietest."""
        variances, rounding = (
            [self.mean_square(residual)],
            torch.finfo(residual.dtype).eps,
        )
        for found, expected in zip(self._energies(residual), self.expected, strict=True):
            total = lifted(expected.sum(-1, keepdim=True), 1e-30)
            mean = lifted(found.sum(-1, keepdim=True) / total, 1e-30)
            quietness = expected / (found / mean + rounding * total)
            variances += [
                mean,
                mean * lifted((expected / total * quietness.square()).sum(-1, True), 1).rsqrt(),
            ]
        return torch.cat(variances, -1)

    def mean_square(self, residual: Tensor) -> Tensor:
        return dot(residual * self.in_use, residual) / self.in_use.sum(-1, keepdim=True)

    def _energies(self, residual: Tensor) -> list[Tensor]:
        """Of each block, in all and at the finest scale."""
        whole = fine = self.problem.system.A.adjoint(residual).unflatten(1, self.problem.grid)
        for axis in self.axes:
            fine = fine.diff(dim=axis, prepend=fine.narrow(axis, 0, 1))
        return [self._in_blocks(squared(each)) for each in (whole, fine)]

    def _in_blocks(self, energy: Tensor) -> Tensor:
        side = round(_BLOCK_SAMPLES ** (1 / len(self.axes)))
        counts = [max(1, size // side) for size in self.problem.grid]
        return getattr(functional, f"adaptive_avg_pool{len(counts)}d")(energy.unsqueeze(1), counts).flatten(1)
