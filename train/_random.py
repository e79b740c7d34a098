"""Randomness that is a function of the seed and of what it is for, and so needs no state."""

from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._checks import bounds

_FEISTEL_ROUNDS = 8  # four suffice for large sets, but mix small ones poorly


class Stream(IntEnum):
    """The values settle what a seed gives, so they never change."""

    MATRIX = 0
    TRAINING = 1
    VALIDATION = 2
    TEST = 3
    SPLIT = 4
    ORDER = 5
    MASK = 6
    SAMPLE = 7
    NOISE = 8


def seeded(seed: int, *stream: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(_keys(1, seed, stream)[0]))


def uniform(value_range: Any, size: int, generator: torch.Generator) -> Tensor:
    low, high = bounds(value_range)
    return low + (high - low) * torch.rand(size, 1, generator=generator)


def shuffled(places: np.ndarray, count: int, seed: int, *stream: int) -> np.ndarray:
    """The entries at these places of a random permutation of `range(count)`, which is never formed.

    A Feistel network permutes the numbers of an even count of bits, and is applied again to any result that
    is out of range: the cycle walking of Black and Rogaway, "Ciphers with arbitrary finite domains".
    """
    half = np.uint64((max(count - 1, 1).bit_length() + 1) // 2)
    low_bits = np.uint64(2 ** int(half) - 1)
    keys = _keys(_FEISTEL_ROUNDS, seed, stream).astype(np.uint64)
    values, pending = places.astype(np.uint64), np.ones(len(places), bool)
    while pending.any():
        left, right = values[pending] >> half, values[pending] & low_bits
        for key in keys:
            left, right = right, left ^ (_hashed(right + key) & low_bits)
        values[pending] = left << half | right
        pending = values >= count
    return values.astype(np.int64)


def _keys(count: int, seed: int, stream: tuple[int, ...]) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=tuple(map(int, stream))).generate_state(count)


def _hashed(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        values = (values ^ values >> np.uint64(shift)) * np.uint64(factor)
    return values
