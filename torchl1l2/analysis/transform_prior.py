"""Shrinkage in a transform that need not be a tight frame, such as the gradient.

The prox of `sum_i w_i |T x|_i` has no closed form then. A step of Beck and Teboulle's dual iteration is one
prox on the coefficients, and a few of them suffice, as each call goes on from the last.
"""

import math

import torch
from torch import Tensor

from ..common.tensors import divide, norm, seeded_normal, squared
from ..core.autograd import writable
from ..operators import Gradient, Operator
from ..operators.filterbank import mirrored
from ..prox import shrink_and_stretch
from .frames import neighbourhood_sum
from .problem import Problem, mean_square, tiny
from .thresholds import shrink, thresholds


class _Dual:
    """`x = y - T^H dual / ||T||^2`, within the bounds."""

    def __init__(self, problem: Problem, T: Operator) -> None:
        self.problem, self.T, self.step = problem, T, float(T.norm()) ** -2
        self.correction = problem.system.zeros()
        self.dual = torch.zeros_like(T(self.correction), memory_format=torch.contiguous_format)
        noise = seeded_normal((1, T.shape[1]), 0, self.correction.dtype, self.correction.device)
        self.row_energy = mean_square(T(noise))

    def signal(self, y: Tensor) -> Tensor:
        return self.problem.box.project(torch.add(y, self.correction, alpha=-self.step))

    def update(self, dual: Tensor) -> None:
        correction = self.T.adjoint(dual)
        self.dual, self.correction = dual, correction if self.correction.is_complex() else correction.real


class TransformPrior(_Dual):
    """For the least error. A gradient is shrunk as a vector, by the energy of its neighbourhood."""

    def __call__(self, y: Tensor, temperature: Tensor) -> Tensor:
        policy, variance = self.problem.policy, temperature.square() * self.row_energy
        # A tight frame's mean eigenvalue is its largest. Others need higher thresholds for the same effect.
        height = policy.transform_height / (self.step * self.row_energy * self.T.shape[0] / self.T.shape[1])
        shape = self.T.coefficient_shape if isinstance(self.T, Gradient) else (1, self.T.shape[0])
        variance, height = (value.view(-1, *[1] * len(shape)) for value in (variance, height))
        for _ in range(policy.inner_steps):
            coefficients = self.T(self.signal(y)).unflatten(1, shape)
            energy = _group_energy(coefficients).div_(shape[0])
            if isinstance(self.T, Gradient):
                axes = tuple(range(-len(self.T.grid), 0))
                energy = neighbourhood_sum(mirrored(energy, axes, 1), axes).div_(3 ** len(axes))
            threshold = thresholds(energy, variance, 1.0, policy.transform_knee).mul_(height)
            # The dual is what the prox removes. It is found in place, as large temporaries are slow to get.
            ahead = writable(self.dual).unflatten(1, shape).add_(coefficients)
            energy = _group_energy(ahead)
            if energy.requires_grad:  # an infinite factor is harmless only to the value
                energy = energy.clamp(min=tiny(energy))
            self.update(writable(ahead).mul_(threshold.mul_(energy.rsqrt_()).clamp_(max=1)).flatten(1))
        return self.signal(y)


def _group_energy(x: Tensor) -> Tensor:
    first, *others = x.split(1, 1)
    energy = squared(first)
    for other in others:
        energy = energy.add_(squared(other)) if x.is_complex() else energy.addcmul_(other, other)
    return energy


class EdgePrior(_Dual):
    """For the fewest non-zeros: the PPGA prox for `sum_i w_i |T x|_i / ||T x||^damping`.

    The weights, and the ratio's parameter, follow a running mean of the coefficients. Without that lag the
    iteration chatters.
    """

    def __init__(self, problem: Problem, T: Operator, x: Tensor) -> None:
        super().__init__(problem, T)
        self.coefficients = self.mean = T(x)
        self.unit = (self.row_energy / 2).sqrt()  # for a gradient, 1

    def __call__(self, y: Tensor, is_convex: bool) -> Tensor:
        policy, size = self.problem.policy, self.mean.abs()
        threshold = policy.edge_threshold * self.unit / (self.step * self.row_energy * 2)
        if not is_convex and policy.edge_knee < math.inf:
            threshold = threshold / (size / (policy.edge_knee * self.unit)).add_(1)
        stretch = None
        if not is_convex and policy.damping:
            stretch = policy.damping * divide((threshold * size).sum(-1, keepdim=True), norm(size))
        ahead = self.dual + self.T(self.signal(y))
        if stretch is None:
            self.coefficients = shrink(ahead, threshold, ahead.abs() if ahead.is_complex() else None)
        else:
            self.coefficients = shrink_and_stretch(ahead, threshold, stretch)
        self.update(ahead - self.coefficients)
        self.mean = torch.lerp(self.mean, self.coefficients, policy.averaging)
        return self.signal(y)
