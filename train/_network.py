"""The network that the settings describe, with the choices that they leave to the data."""

import math
from dataclasses import asdict
from typing import Any

import torch

from torchl1l2.nn import LearnedPPGA, room_for_clusters
from torchl1l2.operators import Operator

from ._batches import SeededData
from ._checks import AUTO, ConfigError
from ._config import ModelConfig
from ._own_data import SignalDataModule

# Of a picture or a volume. Clusters of 64 directions describe no larger ones, and filters need no more.
_MOST_ENTRIES_FOR_CLUSTERS = 1024
# The mean correlation of neighbouring columns from which exchanges pay. An oversampled DCT has it from F = 3.
_ALIKE = 0.4
_PROBED_COLUMNS = 32


def configured_network(config: ModelConfig, data: SeededData) -> LearnedPPGA:
    own = data if isinstance(data, SignalDataModule) else None
    if config.prior is True and own is None:
        raise ConfigError("model.prior needs data.signals")
    signals = data.training_batch(0).x if own is None else own.sample()
    A, options = data.test_operator, asdict(config)

    def settle(name: str, value: Any) -> Any:
        options[name] = value if options[name] == AUTO else options[name]
        return options[name]

    is_real = own is not None and not signals.is_complex()
    sides = [
        settle("real", is_real and A.is_complex),
        settle("nonnegative", is_real and bool(signals.min() >= 0)),
    ]
    m, n = A.shape[0] * (2 if A.is_complex and any(sides) else 1), A.shape[1]
    # Up to this many non-zeros, the measurements settle a signal.
    is_sparse = float(signals.count_nonzero(-1).median()) <= min(m, n) / 2
    can_cluster = own is not None and len(signals) > 1 and room_for_clusters(m, n) > 0
    is_free = not (config.plain or config.without or config.prior is True or config.exchanges is True)
    shape = _sampled_shape(own, can_cluster) if own is not None and is_free and not is_sparse else None
    is_adaptive = settle("shape", shape) is None and not config.plain
    settle("exchanges", is_adaptive and is_sparse and _has_alike_neighbours(A))
    has_prior = settle("prior", is_adaptive and can_cluster)
    del options["prior"]
    try:
        network = LearnedPPGA(data.A, **options)
        return network.fit_prior(signals) if has_prior else network
    except (ValueError, TypeError) as error:
        raise ConfigError(f"model: {error}") from error


def described(network: LearnedPPGA) -> str:
    """The choices, as the settings that would make them."""
    chosen = [
        name for name in ("nonnegative", "real", "exchanges", "prior", "learn_A") if getattr(network, name)
    ]
    settings = [f"model.{name}=true" for name in chosen]
    if network.shape is not None:
        settings.append(f"model.shape=[{','.join(map(str, network.shape))}]")
    return f"A network of {network.layers} layers" + (f", with {' '.join(settings)}" if settings else "")


def _sampled_shape(data: SignalDataModule, can_cluster: bool) -> tuple[int, ...] | None:
    """Filters suit signals whose features can lie anywhere, and those that are too large for clusters."""
    is_large = not can_cluster or (len(data.shape) > 1 and math.prod(data.shape) > _MOST_ENTRIES_FOR_CLUSTERS)
    return data.shape if data.basis is None and (data.is_cropped or is_large) else None


def _has_alike_neighbours(A: Operator) -> bool:
    n = A.shape[1]
    if n < 2:
        return False
    places = torch.linspace(0, n - 2, _PROBED_COLUMNS).long()
    left, right = (A(torch.nn.functional.one_hot(each, n).float()) for each in (places, places + 1))
    likeness = torch.linalg.vecdot(left, right).abs() / (left.norm(dim=-1) * right.norm(dim=-1))
    return float(likeness.nan_to_num(0.0).mean()) > _ALIKE
