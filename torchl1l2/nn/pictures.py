"""The shipped network, as the first estimate of `recover(shape=...)`."""

from functools import cache

import torch
from torch import Tensor

from ..analysis.iteration import back_to_exact_data
from ..analysis.plugged import Denoiser
from ..analysis.problem import Estimate, Problem
from ..common.checks import check_finite
from ..core.autograd import checkpointed
from ._storage import read_model, shipped_file
from .denoiser import Denoiser as UNet
from .denoiser import in_turns
from .denoising import DenoisingSchedule, denoising_layers, outputs_of


def restored(
    denoiser: Denoiser | None, problem: Problem, start: Tensor | None = None, returns_to_data: bool = True
) -> Estimate:
    """With the caller's denoiser, or else with the network's own."""
    schedule, own = _shipped(problem.gain.device)
    turns = (
        [checkpointed(each, problem.system.b) for each in in_turns(own)]
        if denoiser is None
        else in_turns(denoiser)
    )
    count, no = len(schedule.base), torch.zeros_like(problem.gain, dtype=torch.bool)
    layers = denoising_layers(problem, schedule, turns, start=start)
    (x,), noise = outputs_of(layers, count, count - 1, returns_to_data)
    if denoiser is not None:
        check_finite(x, "the denoiser's result")
    return Estimate(back_to_exact_data(problem, x) if returns_to_data else x, noise, noise, no, no)


@cache
def _shipped(device: torch.device) -> tuple[DenoisingSchedule, UNet]:
    with torch.inference_mode(False):  # or no later backward pass could use them
        stored = read_model(shipped_file("images"))
        assert stored.denoiser is not None
        schedule, denoiser = DenoisingSchedule(stored.layers), UNet()
        schedule.load_state_dict(stored.schedule)
        denoiser.load_state_dict(stored.denoiser)
        return schedule.to(device).requires_grad_(False), denoiser.to(device).requires_grad_(False)
