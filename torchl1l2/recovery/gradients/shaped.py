"""The replay for a signal that is sparse in a transform."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...analysis.driver import reconstruct, sharp_transform
from ...analysis.exact import subspace_of
from ...analysis.problem import Box, Problem
from ...core.batching import take
from ...core.system import System
from ...operators import Operator
from ..options import Options
from ..problem import Answer
from ..shaped import shaped_problem
from .implicit import least_squares
from .pinning import pinned
from .routes import rerouted


class ShapedRecipe(NamedTuple):
    x: Tensor  # for a b of unit length
    exact: Tensor
    box: Box  # in the caller's units
    transform: Operator | None
    rounding: float
    options: Options

    @staticmethod
    def of(answer: Answer, box: Box, T: Operator | None, rounding: float, options: Options) -> "ShapedRecipe":
        """With copies of what the caller can reach."""
        box = Box(*(None if bound is None else bound.clone() for bound in box))
        return ShapedRecipe(answer.x.clone(), answer.exact.clone(), box, T and pinned(T), rounding, options)

    @property
    def channels(self) -> int:
        return 1

    def replay(self, system: System, variance: Tensor | None, length: Tensor) -> Tensor:
        """A search that fails leaves no trace in the estimate, so that is replayed with no effort."""
        structure, T = self.options.structure, self.transform
        assert structure is not None
        # An infinite bound would spoil the gradient of the units, which it shares with the finite ones.
        far = length.detach() / torch.finfo(length.dtype).eps ** 2
        box = Box(*(None if bound is None else bound.clamp(-far, far) for bound in self.box)).divided(length)
        settings = variance, self.rounding, 0, self.options.analysis_policy
        problem = shaped_problem(system, structure.grid, box, *settings)
        x = rerouted(self.x, self.exact, _on_subspaces, problem, T, self.x)
        return rerouted(x, ~self.exact, lambda some: reconstruct(some, T, lambda share: None).x, problem)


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
