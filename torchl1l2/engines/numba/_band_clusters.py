"""The beam search of `engines.torch`, on each cluster of a band's fit. It sees only the columns nearby."""

import numpy as np
import torch

from ...core.groups import Groups
from ..torch import best_subset
from ._band_support import Array, BandSupport

_COUPLED = 0.3  # the squared correlation between two values of a cluster
_SPAN = 40  # columns, of a cluster
_AROUND = 62  # that are tried for it: a subset's key must fit in 63 bits
_BEAM = 1024  # about all pairs, and the best triples


def clusters(support: BandSupport) -> list[Array]:
    """Places in the support: from each column to the last one coupled with it, by way of any between."""
    inverse, offset, column = support.inverse(), support.offset, support.column
    later = np.repeat(np.arange(len(column)), np.diff(offset))
    earlier, variance = later - (offset[later + 1] - 1 - np.arange(len(later))), inverse[offset[1:] - 1]
    is_coupled, last = inverse**2 > _COUPLED * variance[earlier] * variance[later], np.arange(len(column))
    np.maximum.at(last, earlier[is_coupled], later[is_coupled])
    ends = np.flatnonzero(np.maximum.accumulate(last) == np.arange(len(column))) + 1
    found, reach = [], np.searchsorted(column, column + _SPAN)
    for begin, end in zip(np.append(0, ends[:-1]), ends, strict=False):
        while end - begin > 1:  # a wide one is taken in parts that overlap by half
            stop = min(end, reach[begin])
            found += [np.arange(begin, stop)] * int(stop - begin > 1)
            begin = end if stop == end else (begin + stop + 1) // 2
    return found


def replacement(
    support: BandSupport, value: Array, overlaps: Array, members: Array, groups: Groups, price: float
) -> Array:
    """The columns around a cluster with the least `||r||^2 + price * size`, which may be its own.

    The fit's other columns nearby are fitted along, and those further off keep their values.
    """
    columns, column, reach = support.columns, support.column, 2 * support.columns.values.shape[1]
    middle = column[members[[0, -1]]].sum() // 2
    around = np.arange(max(0, middle - _AROUND // 2), min(len(overlaps), middle + _AROUND // 2))
    near = np.arange(
        *np.searchsorted(columns.first[column], columns.first[around[[0, -1]]] + (-reach, reach))
    )
    both = np.union1d(around, column[near])
    window, fitted, own = (np.searchsorted(both, part) for part in (around, column[near], column[members]))
    gram, others = BandSupport(columns, both, reach=len(overlaps)).dense(), np.setdiff1d(fitted, own)
    correlation = overlaps[both] - gram[:, fitted] @ value[near]
    correlation[fitted] = 0
    gram -= gram[:, others] @ np.linalg.pinv(gram[np.ix_(others, others)], hermitian=True) @ gram[others]
    lost = gram[:, own] @ value[members]
    loss = float(lost[own] @ value[members])
    posed = map(torch.from_numpy, (gram[np.ix_(window, window)], (correlation + lost)[window]))
    subset, worth = best_subset(next(posed), next(posed), groups, len(members) + 1, price, _BEAM)
    return np.sort(around[subset.numpy()]) if worth > loss - len(members) * price else column[members]
