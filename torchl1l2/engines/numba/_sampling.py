"""Hands a batch to the birth-death kernel, and sums its chains up."""

from typing import Any

import numpy as np
import torch

from ..sampling import DRAWS, Posterior, SamplingTask


def sample_supports(task: SamplingTask) -> Posterior:
    from ._birth_death import Channel, Scratch, sample_batch
    from ._runtime import Array, run_threaded, to_array
    from ._tableau import Tableau

    fields, (edges, log_odds, start, steps, width) = (
        task[:7],
        (np.array(field.numpy()) for field in task[7:12]),
    )
    batch = Channel(*map(to_array, fields))  # type: ignore[arg-type]
    (sets, channels, n), dtype, blocks = batch.overlaps.shape, batch.overlaps.dtype, len(edges) - 1
    widest, largest, longest = max(1, width.max()), np.diff(edges).max(), steps.max()

    def workspace(watch: Array) -> tuple[Any, ...]:
        rows, column = np.zeros((channels, widest, n + 1 + widest), dtype), np.zeros((channels, widest), int)
        (correlation, shifts, values), (novelty, variances) = (
            np.zeros((3, channels, n), dtype),
            np.zeros((2, channels, n)),
        )
        rest = np.zeros(widest), np.zeros(widest, dtype), np.ones((channels, 2)), watch
        of_blocks = np.zeros((largest, largest), dtype), np.zeros(n, dtype)
        scratch = Scratch(np.zeros(n, int), *of_blocks, shifts, values, variances, *np.zeros((2, blocks)))
        return Tableau(rows, column, correlation, novelty, *rest), scratch

    flips, weights = np.full((sets, longest), -1), np.zeros((sets, longest))
    sums = np.zeros((sets, channels, n), dtype), np.zeros((sets, channels, n)), np.zeros((sets, blocks))
    levels = np.zeros((sets, channels))
    is_bounded = bool(np.isfinite(batch.low).any() or np.isfinite(batch.high).any())
    run_threaded(
        sample_batch, sets, workspace,
        batch, edges, log_odds, start.astype(int), steps, width, task.most,
        1.0 if dtype.kind == "c" else 0.5, is_bounded,
        np.random.default_rng(task.seed).random(longest), flips, weights, *sums, levels,
    )  # fmt: skip
    total = weights.sum(-1, keepdims=True).clip(min=np.finfo(float).tiny)  # of a chain with no steps
    mean, power, inclusion = sums[0] / total[..., None], sums[1] / total[..., None], sums[2] / total
    draws = _draws(start, flips, weights / total)
    return Posterior(*map(torch.from_numpy, (mean, power, inclusion, draws, levels / total)))


def _draws(start: np.ndarray, flips: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The supports at even intervals of each chain's own time."""
    toggles = np.zeros((len(start), DRAWS + 1, start.shape[-1] + 1), np.uint8)  # the last for no flip
    next_draw = (shares.cumsum(-1) * DRAWS + 0.5).astype(int)
    np.bitwise_xor.at(toggles, (np.arange(len(start))[:, None], next_draw, flips), 1)
    return start[:, None] ^ np.bitwise_xor.accumulate(toggles, 1)[:, :-1, :-1].astype(bool)
