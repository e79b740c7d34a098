"""x is a recording, an image or a volume, which is sparse in frames or in a given transform."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...analysis.gram import approximate
from ...analysis.plugged import Denoiser
from ...analysis.problem import Estimate, Network, Problem
from ...analysis.replay import ShapedRecipe
from ...analysis.stages import reconstruct
from ...autodiff.replay import Recipe
from ...common.tensors import divide, dot, norm
from ...core.sensing import Sensing
from ...core.units import factor_into_range
from ...nn.pictures import restored
from ...operators import Operator
from ...operators.filterbank import axes_to_filter
from ..diagnosis import Fault, is_too_low
from ..problem import Answer, Method
from ..structure import flat_box
from .prior import Call, Posed, Prior, answer_by, at_unit_length


@dataclass(frozen=True)
class Shaped(Prior):
    grid: tuple[int, ...]
    transform: Operator | None
    denoiser: Denoiser | None = None

    has_trends = True

    def answer(self, call: Call) -> Answer:
        return answer_by(partial(at_unit_length, partial(self._estimate, call)), call, self._explicit)

    def _explicit(self, sensing: Sensing) -> Sensing:
        """A small operator's matrix gives exact steps, which a mask or Fourier samples allow without one."""
        if sensing.matrix is not None or approximate(sensing, self.grid).sizes is None:
            return sensing
        return sensing.explicit_if_small()

    def _network(self) -> Network | None:
        is_picture = self.transform is None and len(axes_to_filter(self.grid)) == 2
        return partial(restored, self.denoiser) if is_picture or self.denoiser is not None else None

    def _estimate(self, call: Call, posed: Posed) -> tuple[Answer, Recipe | None]:
        system, options = posed.system, call.options
        zero, factor = system.b.real.new_zeros(len(system), 1), factor_into_range(system.sensing)
        box = flat_box(call.box, system, posed.given.layout)
        settings = posed.noise_variance, posed.given.rounding, options.effort, options.analysis_policy
        network = self._network()
        problem = Problem.of(system, posed.length, factor, self.grid, box, *settings, network)
        found = Estimate(system.zeros(), zero, zero, zero.bool(), zero.bool())
        if len(system):
            found = reconstruct(problem, self.transform, posed.given.progress)
        residual = problem.system.residual(found.x)
        fault = found.is_smoothed * int(Fault.RINGING) | _misses_the_level(problem, residual)
        if posed.noise_variance is not None:
            is_low = is_too_low(problem.policy, system.m * posed.noise_variance, norm(residual))
            fault |= (is_low & ~fault.bool()) * int(Fault.NOISE_TOO_LOW)
        method = torch.where(found.exact, Method.LEAST_SQUARES.value, Method.SHRINKAGE.value)
        x = box.project(found.x * factor * posed.length)  # again, as the change of units has rounded it
        answer = Answer(
            x, found.exact, norm(residual), found.noise_variance.sqrt(), method, zero.long(), fault
        )
        if not posed.given.is_tracked:
            return answer, None
        return answer, ShapedRecipe.of(problem, found, factor, box, self.transform)


def _misses_the_level(problem: Problem, residual: Tensor) -> Tensor | int:
    """`Fault.OUT_OF_BOUNDS` where most of what is left is the measurements of a constant."""
    if problem.box.is_open:
        return 0
    flat = problem.system.A(torch.ones_like(problem.system.zeros()))
    offset = divide(dot(flat, residual).abs(), norm(flat))
    return (offset > problem.policy.outside_bounds * norm(residual).clamp(min=1)) * int(Fault.OUT_OF_BOUNDS)
