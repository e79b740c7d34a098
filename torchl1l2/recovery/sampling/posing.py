"""From a system to the normal equations of the columns that a chain may use."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.partition import Partition
from ...common.tensors import divide, in_precision, norm, squared
from ...core.probing import batches
from ...core.system import System

WORKING_COLUMNS = 2048  # at most, in a chain: their Gram matrix takes 32 MB
_TOTAL_WEIGHT = (
    16  # of the row that holds the sum, in lengths of a column: it then errs far less than any entry
)


class Equations(NamedTuple):
    """On the host and in double precision. What depends on A alone has one row if A is shared."""

    gram: Tensor
    overlaps: Tensor  # `A^H b`
    energy: Tensor  # `||b||^2`
    lengths: Tensor  # of the columns

    @staticmethod
    def of(system: System, column: Tensor, total: Tensor | None) -> "Equations":
        """With a heavy row for any total. For a matrix they are differentiable."""
        b = on_host(system.b)
        if system.matrix is None:
            images = (system.A.adjoint(system.columns(part[None])[0]) for part in batches(column, system.A))
            gram = torch.cat([on_host(image[:, column]) for image in images]).unsqueeze(0)
            gram, overlaps = (gram + gram.mH) / 2, on_host(system.A.adjoint(system.b)[:, column])
        else:
            matrix = on_host(system.matrix[..., column]).reshape(-1, system.m, len(column))
            gram, overlaps = matrix.mT @ matrix.conj(), (b.unsqueeze(1) @ matrix.conj().squeeze(0))[:, 0]
        lengths, energy = gram.detach().diagonal(dim1=-2, dim2=-1).real.sqrt(), norm(b).square()
        if total is None:
            return Equations(gram, overlaps, energy, lengths)
        length, total = coarse(lengths.mean(-1, keepdim=True)), on_host(total)
        weight = (_TOTAL_WEIGHT * length).square()
        # Entries that add up to something share their unit, and so count as equally long.
        rest = overlaps + weight * total, energy + weight * total.square(), length.expand_as(lengths)
        return Equations(gram + weight.unsqueeze(-1), *rest)


def on_host(values: Tensor) -> Tensor:
    return values.cpu() if values.dtype == torch.bool else in_precision(values.cpu(), torch.float64)


def coarse(values: Tensor) -> Tensor:
    """The nearest powers of two. They stay the same under a small change of b, as a gradient assumes."""
    return values.log2().round().exp2()


def working_set(system: System, partition: Partition, guide: Tensor, start: Tensor) -> Tensor:
    """All groups if they fit. Or else those of one set's `start`, and those that seem nearest to entering."""
    if system.n <= WORKING_COLUMNS:
        return torch.ones_like(partition.size, dtype=torch.bool)
    scale, fit = system.sensing.column_scale, guide * start
    # `A^H A x` spreads each spike over the neighbours that it could be mistaken for.
    views = (
        divide(guide, scale),
        *(system.A.adjoint(y) * scale for y in (system.residual(fit), system.A(fit))),
    )
    scores = torch.stack([partition.sum(squared(view).sum(0)) / partition.size for view in views])
    places = scores.argsort(descending=True, stable=True).argsort().masked_fill(scores == 0, system.n).amin(0)
    order = places.masked_fill(partition.sum(start.any(0)) > 0, -1).argsort(stable=True)
    fits = partition.size[order].cumsum(0) <= WORKING_COLUMNS
    return torch.zeros_like(fits).scatter_(0, order, fits)
