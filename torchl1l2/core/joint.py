"""Signals that share a support, posed as one long signal under a block-diagonal A."""

from functools import cached_property

import torch
from torch import Tensor

from ..common.grouping import join_channels, split_channels
from ..operators import Dense, Operator
from .sensing import Sensing
from .system import System


class EachChannel(Operator):
    """`A` on each of `channels` signals that lie end to end. `A` is shared, or `(count, channels, m, n)`."""

    def __init__(self, A: Operator, channels: int) -> None:
        super().__init__((channels * A.shape[0], channels * A.shape[1]), is_complex=A.is_complex)
        self.A, self.channels = A, channels

    def forward(self, x: Tensor) -> Tensor:
        return join_channels(self.A(split_channels(x, self.channels)), self.channels)

    def adjoint(self, y: Tensor) -> Tensor:
        return join_channels(self.A.adjoint(split_channels(y, self.channels)), self.channels)

    def norm(self) -> Tensor:
        return self.A.norm().amax(-1) if self.A.batch_shape else self.A.norm()


class JointSensing(Sensing):
    """What the solvers ask of an `EachChannel`, answered from its blocks. It has no `matrix` itself."""

    A: EachChannel

    def __init__(self, A: EachChannel, like: Tensor) -> None:
        super().__init__(A, like)
        self.channels = A.channels
        # Matrices of their own have one batch axis here, over the channels of all the problems.
        self.blocks = Sensing.of(Dense(A.A.to_dense().flatten(0, 1)) if A.A.batch_shape else A.A, like)

    def _with_blocks(self, A: Operator) -> "JointSensing":
        return JointSensing(
            EachChannel(A, self.channels), torch.empty(0, dtype=self.dtype, device=self.device)
        )

    @property
    def is_shared(self) -> bool:
        return self.blocks.is_shared

    def take(self, problems: Tensor | slice) -> Sensing:
        return self if self.is_shared else self._with_blocks(Dense(self.A.A.to_dense()[problems]))

    def explicit_if_small(self) -> Sensing:
        explicit = self.blocks.explicit_if_small()
        return self if explicit is self.blocks else self._with_blocks(explicit.A)

    @cached_property
    def column_norm(self) -> Tensor:
        norms = self.blocks.column_norm
        return norms if self.is_shared else norms.view(-1, self.channels).square().mean(-1, True).sqrt()

    def _check_entries(self) -> None:
        self.blocks._check_entries()


def joined(system: System, channels: int) -> System:
    """Make one problem of each `channels` consecutive ones."""
    if channels == 1:
        return system
    A, count = system.A, len(system) // channels
    if A.batch_shape:
        A = Dense(A.to_dense().unflatten(0, (count, channels)))
    return system_of(EachChannel(A, channels), system.b.reshape(count, channels * system.m))


def system_of(A: Operator, b: Tensor) -> System:
    """`System(A, b)`, which also knows an `EachChannel` for what it is."""
    return System(JointSensing(A, b) if isinstance(A, EachChannel) else A, b)


def channel_sensing(system: System) -> Sensing:
    """The A that a single channel meets."""
    return system.sensing.blocks if isinstance(system.sensing, JointSensing) else system.sensing
