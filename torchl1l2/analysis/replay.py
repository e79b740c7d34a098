"""The replay for a signal that is sparse in a transform."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.implicit import least_squares
from ..autodiff.operator_state import snapshot
from ..core.batching import for_some, take
from ..core.box import Box
from ..core.driver import silent
from ..core.system import System
from ..operators import Operator
from .exact import subspace_of
from .policy import Policy
from .problem import Estimate, Network, Problem
from .stages import reconstruct, sharp_transform


class ShapedRecipe(NamedTuple):
    x: Tensor  # for a b of unit length, and A times the factor
    exact: Tensor
    factor: float
    box: Box  # in the caller's units
    transform: Operator | None
    grid: tuple[int, ...]
    rounding: float
    policy: Policy
    network: Network | None

    @staticmethod
    def of(problem: Problem, found: Estimate, factor: float, box: Box, T: Operator | None) -> "ShapedRecipe":
        """With copies of what the caller can reach."""
        rest = (
            factor,
            box.map(Tensor.clone),
            T and snapshot(T),
            problem.grid,
            problem.rounding,
            problem.policy,
        )
        return ShapedRecipe(found.x, found.exact.clone(), *rest, problem.network)

    @property
    def channels(self) -> int:
        return 1

    def replay(self, system: System, variance: Tensor | None, length: Tensor) -> Tensor:
        """A search that fails leaves no trace in the estimate, so that is replayed with no effort."""
        # An infinite bound would spoil the gradient of the units, which it shares with the finite ones.
        far, T = length.detach() / torch.finfo(length.dtype).eps ** 2, self.transform
        box = self.box.map(lambda limit: limit.clamp(-far, far))
        problem = Problem.of(
            system, length, self.factor, self.grid, box, variance, self.rounding, 0, self.policy, self.network
        )
        x = for_some(self.exact, self.x, _on_subspaces, problem, T, self.x)
        x = for_some(~self.exact, x, lambda some: reconstruct(some, T, silent).x, problem)
        return x * self.factor


def _on_subspaces(problem: Problem, given: Operator | None, x: Tensor) -> Tensor:
    """Least squares among the signals whose coefficients are 0 where those of x are."""
    T, fits = sharp_transform(problem, given), []
    rounding = problem.rounding * float(T.norm()) * x.abs().amax(-1, keepdim=True)
    for place, is_zero in enumerate(T(x).abs() <= rounding):
        system, own = take(problem.system, slice(place, place + 1)), x[place : place + 1]
        basis = subspace_of(T, is_zero, own)
        assert basis is not None  # x itself lies in it
        values = basis.adjoint(own)
        # A value that happens to be 0 is as free to move as the others.
        values = torch.where(values == 0, torch.finfo(values.dtype).eps * rounding[place], values)
        fits.append(basis(least_squares(System(system.A @ basis, system.b), values)))
    return torch.cat(fits)
