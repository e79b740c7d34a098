"""Where x may lie: between bounds, and at a given sum."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, dot


class Box(NamedTuple):
    """`low <= x <= high` and `sum(x) = total`. Each is None, or has a last axis of 1 or, for a bound, n."""

    low: Tensor | None = None
    high: Tensor | None = None
    total: Tensor | None = None

    @property
    def is_open(self) -> bool:
        return all(limit is None for limit in self)

    def map(self, convert: Callable[[Tensor], Tensor]) -> "Box":
        return Box(*(None if limit is None else convert(limit) for limit in self))

    def divided(self, unit: Tensor) -> "Box":
        return self.map(lambda limit: limit / unit)

    def about(self, base: Tensor) -> "Box":
        """For `x - base`."""
        low, high = (None if bound is None else bound - base for bound in self[:2])
        return Box(low, high, None if self.total is None else self.total - base.sum(-1, keepdim=True))

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """In the shape of the signals `like`, and infinite where there is none."""
        far = torch.full_like(like, torch.inf)
        low, high = -far if self.low is None else self.low, far if self.high is None else self.high
        return low.expand_as(like), high.expand_as(like)

    def restricted(self, allowed: Tensor, like: Tensor) -> "Box":
        """With x held at 0 wherever it is not `allowed`."""
        low, high = (torch.where(allowed, bound, 0.0) for bound in self.bounds(like))
        return Box(low, high, self.total)

    def clamp(self, x: Tensor) -> Tensor:
        return x if self.low is None and self.high is None else x.clamp(self.low, self.high)

    def project(self, x: Tensor, mobility: Tensor | float = 1.0) -> Tensor:
        """The nearest point inside, by `sum(move^2 / mobility)`. Entries with no mobility are only clamped.

        All entries shift together until the sum is right. Those that leave the box on the side that loses
        more are at their bound in the answer too, so they are fixed and the rest shift again (Kiwiel, 2008).
        """
        if self.total is None:
            return self.clamp(x)
        low, high = self.bounds(x)
        moves = mobility * (low < high).to(x.dtype)
        x = torch.where(moves > 0, x, self.clamp(x))
        while True:
            shifted = x + moves * divide(self.total - x.sum(-1, keepdim=True), moves.sum(-1, keepdim=True))
            inside = self.clamp(shifted)
            excess = (shifted - inside).detach()
            is_fixed = (excess != 0) & (excess * excess.sum(-1, keepdim=True) >= 0) & (moves > 0)
            if not is_fixed.any():
                return inside
            x, moves = torch.where(is_fixed, inside, x), moves * ~is_fixed

    def along_face(self, x: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
        """The orthogonal projector on the v for which `x + scale v` keeps the sum, and each bound met."""
        low, high = self.bounds(x)
        is_inside = (low < x) & (x < high) & (scale > 0)
        if self.total is None:
            return lambda move: move * is_inside
        normal = scale * is_inside
        normal = divide(normal, normal.amax(-1, keepdim=True))
        dual = divide(normal, dot(normal, normal))
        return lambda move: move * is_inside - dot(normal, move) * dual
