"""Supports drawn in proportion to their posterior probability: what the kernel is asked for, and returns.

Each block of columns is out, or in with Gaussian values. The share of the G blocks that is in has the prior
Beta(1, G + 1), which expects few (Castillo and van der Vaart, 2012). With that share, the values and the
noise level integrated out, the code length of a support of k blocks is `log (2 G choose k)`, plus

    rows / 2 * log(||r||^2 + ridge ||x||^2) + log det(I + A_S^H A_S / ridge) / 2

for each channel of real data, plus the misfit that clipping x into its bounds would add. The chain is a
birth-death process (Stephens, 2000): each block in the support leaves at the rate 1, and each other one
enters at the rate of its odds. It never stands still, and trades a column for a coherent one in two steps.
"""

from typing import NamedTuple

from torch import Tensor


class SamplingTask(NamedTuple):
    """Tensors are `(sets, channels, ...)` on the CPU, in double precision. A set has one support."""

    gram: Tensor  # of the columns, block by block; row j is `A^H a_j`. Either leading axis may be 1
    overlaps: Tensor  # `A^H b`
    energy: Tensor  # `||b||^2`
    rows: Tensor  # how many measurements that sums over
    ridge: Tensor  # the noise's variance over the values', for each column
    low: Tensor
    high: Tensor
    edges: Tensor  # (blocks + 1,): where each block's columns begin
    log_odds: Tensor  # (sets, blocks): added to the prior's. At infinity a block stays in or out
    start: Tensor  # (sets, blocks)
    steps: Tensor  # (sets,)
    width: Tensor  # (sets,): the most columns in a support
    most: int  # blocks in a support
    seed: int = 0


class Posterior(NamedTuple):
    mean: Tensor  # (sets, channels, columns)
    power: Tensor  # the mean of `|x|^2`
    inclusion: Tensor  # (sets, blocks)
    draws: Tensor  # (sets, DRAWS, blocks): supports of equal weight
    noise_variance: Tensor  # (sets, channels)


DRAWS = 64  # their mean errs by an eighth of a standard deviation, which adds 2% to the squared error
