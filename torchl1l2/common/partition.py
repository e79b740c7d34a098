"""The `groups` argument: which entries of a signal are zero or non-zero together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import as_array


def as_labels(groups: Any, n: int) -> Tensor:
    """One integer for each of n entries. Any integers will do, so the values are not read."""
    labels = groups
    if not isinstance(groups, Tensor):
        array = as_array(groups, "groups")
        labels = torch.from_numpy(np.array(array, np.int64 if array.dtype.kind in "iu" else None))
    if labels.is_floating_point() or labels.is_complex() or labels.dtype == torch.bool:
        raise TypeError(f"groups must hold integer labels, got {labels.dtype}")
    if labels.shape != (n,):
        raise ValueError(
            f"groups must have one label for each entry of x, shape ({n},), got {tuple(labels.shape)}"
        )
    return labels.long()


class Partition:
    """Groups, numbered from 0 in order of size and then of their first entry.

    Those of one size form a rectangular block of indices. Sums over blocks need no padding and, unlike a
    scatter on a GPU, always add in the same order.
    """

    def __init__(self, labels: Tensor, device: torch.device) -> None:
        _, first, label, size = np.unique(
            labels.cpu().numpy(), return_index=True, return_inverse=True, return_counts=True
        )
        order = np.lexsort((first, size))
        label, size = order.argsort()[label], size[order]
        members = torch.from_numpy(label.argsort(kind="stable")).to(device)
        widths, counts = np.unique(size, return_counts=True)
        self.count = len(size)
        self.label = torch.from_numpy(label).to(device)  # (n,)
        self.size = torch.from_numpy(size).to(device)  # (count,)
        parts = members.split((widths * counts).tolist())
        self.blocks = [part.view(-1, width) for part, width in zip(parts, widths.tolist(), strict=True)]

    def sum(self, values: Tensor) -> Tensor:
        """From `(..., n)` to `(..., count)`."""
        return torch.cat([values[..., block].sum(-1) for block in self.blocks], -1)

    def spread(self, values: Tensor) -> Tensor:
        """From `(..., count)` to `(..., n)`."""
        return values[..., self.label]
