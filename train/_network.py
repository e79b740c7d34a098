"""The network that the settings describe, with the choices that they leave to the data."""

import math
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchl1l2.nn import LearnedPPGA
from torchl1l2.nn.clusters import room_for_clusters
from torchl1l2.nn.denoiser import Denoiser
from torchl1l2.operators import Operator
from torchl1l2.operators.filterbank import axes_to_filter

from ._batches import SeededData
from ._checks import AUTO, ConfigError
from ._config import ModelConfig
from ._held_out import HeldOutData
from ._module import floor_for
from ._own_data import SignalDataModule

# Beyond this, 64 directions describe few signals, and filters have room to work.
_MOST_ENTRIES_FOR_CLUSTERS = 1024
# A mean correlation of neighbours. On a DCT, exchanges gain nothing at 0 (F = 1), and 6 dB at 0.76.
_COHERENT = 0.4
_PROBED_COLUMNS = 32
_EXACT_DB = -100  # an error below which no network counts as better
_FLAGS = ("nonnegative", "real", "exchanges", "prior", "denoiser")


def configured_network(config: ModelConfig, data: SeededData, afresh: bool = False) -> LearnedPPGA:
    """Of the networks that the settings allow, the one that does best on validation signals untrained.

    One with a denoiser starts as the shipped one, unless it is to be trained `afresh`.
    """
    if config.denoiser is True and (
        not isinstance(data, SignalDataModule) or len(axes_to_filter(data.shape)) != 2
    ):
        raise ConfigError("model.denoiser needs pictures: data.signals or data.shape with two sizes")
    if not isinstance(data, SignalDataModule):
        if config.prior is True:
            raise ConfigError("model.prior needs data.signals")
        has_exchanges = (
            not config.plain and config.shape in (None, AUTO) and _has_coherent_neighbours(data.test_operator)
        )
        return _built(_settled(config, exchanges=has_exchanges), data, None)
    if afresh:
        kind = _settled(config, shape=list(data.shape), real=True)
        return LearnedPPGA(data.A, kind.layers, shape=kind.shape, real=kind.real, denoiser=Denoiser())
    if isinstance(data, HeldOutData) and config.prior is True:
        raise ConfigError("model.prior needs data.signals")
    signals = None if isinstance(data, HeldOutData) else data.sample()
    kinds = _kinds(config, data, signals)
    networks = (_built(kind, data, signals) for kind in kinds)
    return next(networks) if len(kinds) == 1 else min(networks, key=partial(validation_error, data))


def as_built(config: ModelConfig, network: LearnedPPGA) -> ModelConfig:
    """The settings with what `auto` came to, so that a resumed run does not choose again."""
    flags = {name: bool(getattr(network, name)) for name in _FLAGS}
    return _settled(config, shape=network.shape and list(network.shape), **flags)


def described(network: LearnedPPGA) -> str:
    """The choices, as the settings that would make them."""
    settings = [f"model.{name}=true" for name in (*_FLAGS, "learn_A") if getattr(network, name)]
    if network.shape is not None:
        settings.append(f"model.shape=[{','.join(map(str, network.shape))}]")
    return f"A network of {network.layers} layers" + (f", with {' '.join(settings)}" if settings else "")


def _settled(config: ModelConfig, **values: Any) -> ModelConfig:
    """With these values in place of `auto`, and all else that is `auto` turned off."""
    values = {**dict.fromkeys(_FLAGS, False), "shape": None, **values}
    return replace(config, **{name: value for name, value in values.items() if getattr(config, name) == AUTO})


def _kinds(config: ModelConfig, data: SignalDataModule, signals: Tensor | None) -> list[ModelConfig]:
    """The settings worth trying on the user's signals, the simplest first."""
    A, is_real = data.test_operator, signals is not None and not signals.is_complex()
    is_positive = signals is not None and is_real and bool(signals.min() >= 0)
    settled = partial(_settled, config, real=is_real and A.is_complex, nonnegative=is_positive)
    if config.denoiser is True:
        return [settled(shape=list(data.shape))]
    kinds = [simplest := settled()]
    if simplest.plain or simplest.shape is not None:
        return kinds
    if signals is None:  # only the held-out measurements can tell
        kinds.append(settled(nonnegative=True))
    m = A.shape[0] * (2 if A.is_complex and (simplest.real or simplest.nonnegative) else 1)
    can_cluster = signals is not None and len(signals) > 1 and room_for_clusters(m, A.shape[1]) > 0
    if _has_coherent_neighbours(A):
        kinds.append(settled(exchanges=True))
    may_filter = config.shape == AUTO and not (simplest.without or simplest.prior or simplest.exchanges)
    is_large = math.prod(data.shape) > _MOST_ENTRIES_FOR_CLUSTERS
    has_filters = may_filter and data.basis is None and (data.is_cropped or is_large or not can_cluster)
    if has_filters:
        is_picture = len(axes_to_filter(data.shape)) == 2 and not simplest.learn_A
        kinds.append(settled(shape=list(data.shape), denoiser=is_picture))
    # Untrained, clusters would win on noisy pictures that trained filters do better on.
    if can_cluster and not (has_filters and len(data.shape) > 1):
        kinds.append(settled(prior=True))
    return [kind for index, kind in enumerate(kinds) if kind not in kinds[:index]]


def _built(config: ModelConfig, data: SeededData, signals: Tensor | None) -> LearnedPPGA:
    options = asdict(config)
    del options["prior"]
    options["denoiser"] = Denoiser() if config.denoiser else None
    try:
        network = LearnedPPGA(data.A, **options)
        if config.denoiser:
            _start_as_shipped(network)
        return network.fit_prior(signals) if config.prior else network
    except (ValueError, TypeError) as error:
        raise ConfigError(f"model: {error}") from error


def _start_as_shipped(network: Any) -> None:
    """Layers beyond the shipped network's repeat its last."""
    shipped: Any = LearnedPPGA.pretrained(network.A, "images", shape=network.shape)
    state, places = shipped.schedule.state_dict(), torch.arange(network.layers).clamp(max=shipped.layers - 1)
    network.schedule.load_state_dict(state | {name: state[name][places] for name in ("base", "clock")})
    network.denoiser.load_state_dict(shipped.denoiser.state_dict())


@torch.no_grad()
def validation_error(data: SeededData, network: LearnedPPGA) -> float:
    """As the loss has it, on the first batch."""
    matrix, b, x = next(iter(data.val_dataloader()))
    ratios = ((data.scored(matrix, network, b)[-1] - x).norm(dim=-1) / x.norm(dim=-1))[x.any(-1)]
    return float(
        ratios.clamp(min=10 ** (floor_for(network.A, _EXACT_DB) / 20)).log().mean().nan_to_num(math.inf)
    )


def _has_coherent_neighbours(A: Operator) -> bool:
    n = A.shape[1]
    if n < 2:
        return False
    places = torch.linspace(0, n - 2, _PROBED_COLUMNS).long()
    left, right = (A(torch.nn.functional.one_hot(each, n).float()) for each in (places, places + 1))
    likeness = torch.linalg.vecdot(left, right).abs() / (left.norm(dim=-1) * right.norm(dim=-1))
    return float(likeness.nan_to_num(0.0).mean()) > _COHERENT
