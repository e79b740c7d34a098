"""Training a network together with its denoiser: first the denoiser alone, and then through the layers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from torchl1l2.analysis.problem import mean_square
from torchl1l2.core.real_signal import split_parts
from torchl1l2.nn.denoising import denoising_layers, posed

from ._checks import ConfigError
from ._module import UnrolledTraining, outliers_clipped, ramp
from ._random import Stream, seeded

# Of the noise, over the batch's standard deviation. Low levels are drawn more often.
_LEAST_NOISE, _MOST_NOISE = 0.015, 1.3
_WEIGHT_DECAY = 0.05
_OF_NOISE, _OF_PROMISE = 0.2, 0.1  # weights in the loss
_SLIGHT = 0.1  # of the squared error: a variance of the noise below that is of no account
_SMALL_GAIN = 0.01  # likewise for what a layer promises
_RATES_IN_LAYERS = 0.2, 8.0  # of the denoiser, which only adapts, and of the schedule, which starts afresh


class DenoiserTraining(UnrolledTraining):
    """With Muon, which after a minute on a CPU was 0.7 dB ahead of Adam."""

    network: Any

    def training_step(self, batch: Sequence[Any]) -> Tensor:
        is_first = self.global_step < self.config.denoising_steps
        loss = self._loss_of_denoiser(batch) if is_first else self._loss_of_layers(batch)
        self.log("train/loss", loss, batch_size=len(batch[-1]))
        return loss

    def _loss_of_layers(self, batch: Sequence[Any]) -> Tensor:
        """The logarithm of each layer's error, so that any can be the last, and that of the noise level's."""
        # Operators differ more than pictures do, so more steps on fewer pictures learn faster.
        which, b, x = batch[0], *(each.chunk(2)[0] for each in batch[1:])
        network = self.data.bound(which, self.network)
        noise = mean_square(b - network.A(x)) / (1 + b.is_complex())
        b = split_parts(b, -1) if b.is_complex() else b
        problem = posed(network.step.A, b, network.shape)
        with outliers_clipped(network):
            layers = list(denoising_layers(problem, network.schedule, [network.denoiser]))
        floor = 10 ** (self.floor_db / 10) * mean_square(x)
        errors = torch.stack(
            [(mean_square(layer.output() * problem.unit - x) + floor).log() for layer in layers]
        )
        slight = _SLIGHT * errors[-1].detach().exp() * problem.gain
        levels = (
            torch.stack([layer.noise_variance for layer in layers[1:]]) * problem.unit.square() + slight
        ).log()
        misses = smooth_l1_loss(levels, (noise + slight).log().expand_as(levels), beta=0.1, reduction="none")
        gains = (errors - errors[-1]).detach().relu()
        promises = torch.stack([layer.promise for layer in layers])
        surprises = smooth_l1_loss((promises + _SMALL_GAIN).log(), (gains + _SMALL_GAIN).log())
        of_noise = misses[-1].mean() + misses.mean()
        return errors[-1].mean() + errors[1:].mean() + _OF_NOISE * of_noise + _OF_PROMISE * surprises

    def _loss_of_denoiser(self, batch: Sequence[Any]) -> Tensor:
        x = batch[-1].view(-1, 1, *self.network.shape)
        generator = seeded(self.data.seed, Stream.NOISE, self.global_rank, self.global_step)
        share = torch.rand(len(x), 1, 1, 1, generator=generator).square().to(x)
        sigma = x.std() * (_LEAST_NOISE + _MOST_NOISE * share)
        found = self.network.denoiser(x + sigma * torch.randn(x.shape, generator=generator).to(x), sigma)
        # The squared error grows about as sigma does, so this gives each level the same say.
        return ((found - x).square() / (sigma * x.std())).mean()

    def on_train_batch_start(self, *_: Any) -> None:
        self.network.denoiser.in_bfloat16 = True

    def on_train_batch_end(self, *_: Any) -> None:
        self.network.denoiser.in_bfloat16 = False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if not hasattr(torch.optim, "Muon"):
            raise ConfigError(f"trainer.denoising_steps needs torch 2.9 or later, got {torch.__version__}")
        groups = [
            {"params": self.network.denoiser.parameters(), "weight_decay": _WEIGHT_DECAY},
            {"params": self.network.schedule.parameters(), "weight_decay": 0.0},
        ]
        return torch.optim.Muon(groups, self.learning_rate, adjust_lr_fn="match_rms_adamw")

    def _rates(self, optimizer: torch.optim.Optimizer) -> list[float]:
        step, first = self.global_step, self.config.denoising_steps
        if step < first:
            return [ramp(step, first), 0.0]
        return [rate * ramp(step - first, self.config.steps - first) for rate in _RATES_IN_LAYERS]
