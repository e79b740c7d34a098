"""The LightningModule: the loss, the optimiser and the metrics."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchl1l2.common.tensors import divide, norm
from torchl1l2.nn import LearnedPPGA
from torchl1l2.nn.schedule import AdaptiveSchedule
from torchl1l2.operators import Operator

from ._batches import SeededData
from ._checks import check_settings
from ._config import TrainerConfig

_WARM_UP_STEPS = 20
_OUTLIER = 1.5  # times the upper quartile of the batch
# A's learning rate, over the schedule's and in units of its mean entry. A design starts at random and has
# far to go: on digits 3 lost 1 dB. A calibration starts near: there 20 lost 18 dB, and 0.3 lost 4.
_DESIGN_RATE, _CALIBRATION_RATE = 20.0, 2.0
_DENOISER_RATE = 0.02  # likewise: by default 2e-4, a usual rate for convolutions
_DENOISING_FLOOR_DB = -45
_MIDWAY_WEIGHT = 0.1  # a little weight on the middle layer makes the early outputs useful too


def nmse_db(estimate: Tensor, x: Tensor) -> Tensor:
    """Total squared error over total energy in dB. x is `(batch, n)` and the estimate `(..., batch, n)`."""
    return 10 * (_energy(estimate - x).sum(-1) / _energy(x).sum()).log10()


def floor_for(A: Operator, floor_db: float) -> float:
    """Inverting a square or tall A exactly, for the few b without noise, must not outweigh denoising."""
    return max(floor_db, _DENOISING_FLOOR_DB) if A.shape[0] >= A.shape[1] else floor_db


def ramp(step: int, steps: float) -> float:
    """A function of the step alone, so that it follows when a resumed run is given more steps."""
    return min((step + 1) / min(_WARM_UP_STEPS, steps / 5), max(1 - step / steps, 0))


class LearnedPPGAModule(LightningModule):
    """Trains a `LearnedPPGA` in place, with the loss and the optimiser of `torchl1l2 train`.

    A batch is any sequence that ends with `b` of shape `(batch, m)` and `x` of shape `(batch, n)`, which for
    a joint network have an axis of channels in the middle. The loss is the mean logarithm of the relative
    squared error, to which a signal of zeros adds nothing. It logs `train/loss`, `train/nmse_db`, and
    `nmse_db` and `median_db` under `val/` and `test/`. The command also gives its Trainer
    `gradient_clip_val=1`.

    Args:
        network: What to train. A pretrained one loses its fallback.
        learning_rate: Adam's peak rate: a short warm-up, then a linear fall to 0 at the Trainer's last step.
        floor_db: The loss stops rewarding a signal's NMSE below this. For m >= n it is at least -45.
        remeasure: If the network has `learn_A`, take each b for a measurement by its first A, and measure x
            anew with the present one, at the same signal-to-noise ratio. Turn it off for recorded b.
    """

    def __init__(
        self,
        network: LearnedPPGA,
        *,
        learning_rate: float = 0.01,
        floor_db: float = -110,
        remeasure: bool = True,
    ) -> None:
        super().__init__()
        if not hasattr(network, "trajectory"):
            raise TypeError(f"network must be a LearnedPPGA, got {type(network).__name__}")
        check_settings(learning_rate=learning_rate, floor_db=floor_db)
        self.network, self.learning_rate = network, learning_rate
        self.floor_db = floor_for(network.A, floor_db)
        network.fallback = None  # it hides from the loss the very signals that the layers fail on
        self._scores: list[Tensor] = []
        size = float(network.A.to_dense().detach().abs().mean()) if network.learn_A else 0.0
        self._rate_of_A = size * (_DESIGN_RATE if remeasure else _CALIBRATION_RATE)
        self.first_A = deepcopy(network.A).requires_grad_(False) if remeasure and network.learn_A else None

    def forward(self, b: Tensor) -> Tensor:
        return self.network(b)

    def trajectory(self, batch: Sequence[Any]) -> Tensor:
        *_, b, x = batch
        if self.first_A is not None:
            old, new = self.first_A(x), self.network.A(x)
            b = new + (b - old) * divide(norm(new), norm(old))
        return self.network.trajectory(b)

    def training_step(self, batch: Sequence[Any]) -> Tensor:
        x = batch[-1].flatten(1)
        energy = _energy(x)
        with outliers_clipped(self.network):
            estimates = self.trajectory(batch)[[(self.network.layers - 1) // 2, -1]].flatten(2)
        errors = _energy(estimates - x) / torch.where(energy > 0, energy, 1.0)
        # Logarithms give every noise level the same say, where squared errors would hear only the worst.
        midway, last = ((errors + 10 ** (self.floor_db / 10)).log() * (energy > 0)).mean(-1)
        loss = last + _MIDWAY_WEIGHT * midway
        self.log_dict({"train/loss": loss, "train/nmse_db": nmse_db(estimates[-1], x)}, batch_size=len(x))
        return loss

    def validation_step(self, batch: Sequence[Any]) -> None:
        x, estimate = batch[-1].flatten(1), self.trajectory(batch)[-1].flatten(1)
        self._scores.append(torch.stack([_energy(estimate - x), _energy(x)]).detach())

    def test_step(self, batch: Sequence[Any]) -> None:
        self.validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for group, rate in zip(optimizer.param_groups, self._rates(optimizer), strict=True):
            group["lr"] = self.learning_rate * rate
        # Without a safeguard a signal can overflow, and its NaN would ruin the parameters for good.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        of_A = list(self.network.A.parameters()) if self.network.learn_A else []
        denoiser = self.network.denoiser
        of_denoiser = list(denoiser.parameters()) if isinstance(denoiser, torch.nn.Module) else []
        rest = [each for each in self.parameters() if not any(each is other for other in of_A + of_denoiser)]
        rates = (rest, 1), (of_A, self._rate_of_A), (of_denoiser, _DENOISER_RATE)
        groups = [{"params": some, "relative_rate": rate} for some, rate in rates if some]
        return torch.optim.Adam(groups, self.learning_rate, betas=(0.9, 0.99))

    def _rates(self, optimizer: torch.optim.Optimizer) -> list[float]:
        """Of each of the optimiser's groups, over `learning_rate`."""
        rate = ramp(self.global_step, self._total_steps())
        return [rate * group.get("relative_rate", 1) for group in optimizer.param_groups]

    def _total_steps(self) -> float:
        steps = self.trainer.estimated_stepping_batches
        return steps if steps > 0 else math.inf  # -1 stands for no end

    def _log_scores(self, stage: str) -> None:
        """Over the whole set, as neither a total in dB nor a median is the mean of those of its batches."""
        errors, energies = torch.cat(self._scores, -1)
        self._scores.clear()
        each = 10 * (errors / energies)[energies > 0].log10()
        total = 10 * (errors.sum() / energies.sum()).log10()
        self.log_dict({f"{stage}/nmse_db": total, f"{stage}/median_db": each.median()}, sync_dist=True)


class UnrolledTraining(LearnedPPGAModule):
    """As the settings describe it, and able to train one set of parameters on several matrices.

    Args:
        network: What to train.
        data: Knows the matrices that batches refer to. The first is the network's own.
        config: The optimiser's settings.
        remeasure: As in the base class.
    """

    def __init__(
        self, network: LearnedPPGA, data: SeededData, config: TrainerConfig, remeasure: bool = True
    ) -> None:
        super().__init__(
            network, learning_rate=config.learning_rate, floor_db=config.floor_db, remeasure=remeasure
        )
        self.data, self.config = data, config

    def trajectory(self, batch: Sequence[Any]) -> Tensor:
        matrix, b, _ = batch
        return self.data.scored(matrix, self.network, b) if matrix else super().trajectory(batch)

    def _total_steps(self) -> float:
        return self.config.steps


@contextmanager
def outliers_clipped(network: Any) -> Iterator[None]:
    """Clip gradients signal by signal. One whose course is chaotic would drown out the rest of its batch."""

    def watch(schedule: Any, inputs: Any, outputs: tuple[Tensor, Tensor]) -> None:
        settings = outputs[0]
        if settings.ndim == 2:
            units = settings.detach().abs().clamp(min=0.1)
            settings.register_hook(lambda gradient: _clip_rows(gradient * units) / units)

    with ExitStack() as stack:
        for module in network.modules():
            if isinstance(module, AdaptiveSchedule):
                stack.enter_context(module.register_forward_hook(watch))
        yield


def _clip_rows(gradient: Tensor) -> Tensor:
    lengths = gradient.norm(dim=-1, keepdim=True)
    limit = _OUTLIER * lengths.quantile(0.75)
    return gradient * torch.where(lengths > limit, limit / lengths, 1.0)


def _energy(x: Tensor) -> Tensor:
    return (x.conj() * x).real.sum(-1)
