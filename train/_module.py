"""The LightningModule: the loss, the optimiser and the metrics."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchl1l2.nn import AdaptiveSchedule
from torchl1l2.operators import Operator

from ._config import TrainerConfig
from ._data import Batch

_WARM_UP_STEPS = 20
_OUTLIER = 1.5  # times the upper quartile of the batch
_MIDWAY_WEIGHT = 0.1  # a little weight on the middle layer makes the early outputs useful too


def nmse_db(estimate: Tensor, x: Tensor) -> Tensor:
    """Total squared error over total energy in dB. x is `(batch, n)` and the estimate `(..., batch, n)`."""
    return 10 * (_energy(estimate - x).sum(-1) / _energy(x).sum()).log10()


class UnrolledTraining(LightningModule):
    """Trains one set of parameters on several matrices.

    Args:
        network: A `LearnedPPGA`, or a module with its `layers`, `trajectory` and `_sharing_schedule`.
        operators: The matrices that batches refer to.
        config: The optimiser's settings.
    """

    def __init__(self, network: Any, operators: list[Operator], config: TrainerConfig) -> None:
        super().__init__()
        self.network, self.operators, self.config = network, operators, config
        self._bound: dict[int, Any] = {}

    def trajectory(self, batch: Batch) -> Tensor:
        if batch.matrix not in self._bound:
            # The data loader goes on using its own copy on the CPU.
            A = deepcopy(self.operators[batch.matrix]).to(self.device)
            self._bound[batch.matrix] = self.network._sharing_schedule(A)
        return self._bound[batch.matrix].trajectory(batch.b)

    def training_step(self, batch: Batch) -> Tensor:
        # Logarithms give every noise level the same say, where squared errors would hear only the worst.
        with _outliers_clipped(self.network):
            estimates = self.trajectory(batch)[[(self.network.layers - 1) // 2, -1]]
        errors = _energy(estimates - batch.x) / _energy(batch.x)
        midway, last = (errors + 10 ** (self.config.floor_db / 10)).log().mean(-1)
        loss = last + _MIDWAY_WEIGHT * midway
        self.log_dict(
            {"train/loss": loss, "train/nmse_db": nmse_db(estimates[-1], batch.x)}, batch_size=len(batch.x)
        )
        return loss

    def validation_step(self, batch: Batch) -> None:
        estimate = self.trajectory(batch)[-1]
        each = 10 * (_energy(estimate - batch.x) / _energy(batch.x)).log10()
        metrics = {"val/nmse_db": nmse_db(estimate, batch.x), "val/median_db": each.median()}
        self.log_dict(metrics, batch_size=len(batch.x), sync_dist=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A function of the step alone, so that it follows when a resumed run is given more steps.
        step, steps = self.global_step, self.config.steps
        rate = min((step + 1) / min(_WARM_UP_STEPS, steps / 5), 1 - step / steps)
        optimizer.param_groups[0]["lr"] = self.config.learning_rate * rate
        # Without a safeguard a signal can overflow, and its NaN would ruin the parameters for good.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.config.learning_rate, betas=(0.9, 0.99))


@contextmanager
def _outliers_clipped(network: Any) -> Iterator[None]:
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
