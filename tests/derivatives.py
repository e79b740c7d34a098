"""Second derivatives against finite differences."""

import torch
from reference import normal
from torch.func import grad, jvp


def assert_second_derivatives(function, point):
    """Of a loss of `function`, along two random directions, in all four orders of the two modes."""
    first, second = (normal(point.numel(), seed=seed, dtype=point.dtype).view_as(point) for seed in (3, 4))

    def loss(value):
        return (function(value) - 0.123).abs().square().sum()

    def reverse(scalar, direction):
        return lambda value: (grad(scalar)(value).conj() * direction).real.sum()

    def forward(scalar, direction):
        return lambda value: jvp(scalar, (value,), (direction,))[1]

    slope = reverse(loss, first)
    expected = (slope(point + 1e-6 * second) - slope(point - 1e-6 * second)) / 2e-6
    for outer in (reverse, forward):
        for inner in (reverse, forward):
            torch.testing.assert_close(
                outer(inner(loss, first), second)(point), expected, atol=1e-7, rtol=1e-6
            )
