"""Run a recipe under autograd, from the caller's A and b to x and the residual's norm."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..common.tensors import norm
from ..common.torch_internals import sequence_number
from ..core.batching import take
from ..core.entry import Form, prepare_operator
from ..core.system import System
from ..core.units import length_of, noise_unit, variance_of
from ..operators import Dense, Operator
from .tracked import TrackedMatrix

# Entries in a chunk's signals. A block of steps holds some hundred such tensors for its gradient.
_CHUNK_ENTRIES = 2**16
_GPU_CHUNK_ENTRIES = 2**20
# Autograd's nodes whose slope can be infinite where their value is finite, or is masked afterwards.
_SINGULAR = ("Div", "Sqrt", "Rsqrt", "Reciprocal", "Log", "Pow", "LinalgEigh")


class Recipe(Protocol):
    """What a forward pass has decided, as a named tuple with a row for each problem."""

    @property
    def channels(self) -> int:
        """How many consecutive problems share a support."""

    @property
    def transform(self) -> Operator | None:
        """Any operator beside A that the replay reads."""

    def replay(self, system: System, variance: Tensor | None, length: Tensor) -> Tensor:
        """x for the system's b, which has been divided by `length`. `variance` is a known noise's."""


class Replay(NamedTuple):
    recipe: Recipe
    form: Form
    is_explicit: bool  # whether the forward pass worked on A's matrix
    noise: Tensor | None  # as given, in the caller's units
    exact: Tensor

    @staticmethod
    def of(recipe: Recipe, form: Form, system: System, noise: Tensor | None, exact: Tensor) -> "Replay":
        """With copies of what the caller can reach."""
        noise = None if noise is None else noise.clone()
        return Replay(recipe, form, system.matrix is not None, noise, exact.clone())

    def chunks(self, is_wanted: Tensor, n: int) -> Iterator[Tensor]:
        """The numbers of the wanted problems, and of those that share a support with them."""
        channels = self.recipe.channels
        budget = _CHUNK_ENTRIES if is_wanted.device.type == "cpu" else _GPU_CHUNK_ENTRIES
        which = is_wanted.view(-1, channels).any(-1).repeat_interleave(channels).nonzero()[:, 0]
        if len(which):
            yield from which.split(channels * max(1, budget // (channels * n)))

    def run(self, A: Operator, b: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """For the problems `which` of the flat b, which must require grad: estimators tell a replay by it."""
        some, b = take(self, which), b[which]
        A = prepare_operator(A, self.form)
        if self.is_explicit:
            matrix = A.to_dense(dtype=b.dtype, device=b.device)
            system = System(TrackedMatrix(Dense(matrix if matrix.ndim == 2 else matrix[which])), b)
        else:
            system = System(A, b)
        # No direction leads away from b = 0 more than another, so there the gradient is 0.
        is_given = b.any(-1, keepdim=True)
        length = torch.where(is_given, length_of(b), 1.0)
        variance = variance_of(some.noise, noise_unit(length, self.form.splits))
        x = some.recipe.replay(System(system.sensing, b / length), variance, length) * (length * is_given)
        residual_norm = norm(system.residual(x) / length) * (length * ~some.exact)  # or else it is rounding
        _ignore_singular_slopes(residual_norm, b)
        return x, residual_norm


def _ignore_singular_slopes(last: Tensor, first: Tensor) -> None:
    """Let no gradient pass where a slope is infinite, in the graph between these two.

    The estimators divide by 0 freely and mask the result, which autograd would turn into 0 times infinity.
    """
    assert first.grad_fn is not None
    start = sequence_number(first.grad_fn)
    nodes, seen = [last.grad_fn], set()
    while nodes:
        node = nodes.pop()
        if node is None or node in seen or sequence_number(node) <= start:
            continue
        seen.add(node)
        if node.name().startswith(_SINGULAR):
            node.register_hook(_finite)
        nodes += [earlier for earlier, _ in node.next_functions]


def _finite(grads: tuple[Tensor | None, ...], _: object) -> tuple[Tensor | None, ...]:
    return tuple(None if grad is None else torch.where(grad.isfinite(), grad, 0) for grad in grads)
