"""The data module that a run's settings describe."""

import math
import os
from pathlib import Path

from torchl1l2.nn import LearnedPPGA

from ._checks import ConfigError
from ._config import MODEL_FILE, Config, stored_settings, to_config
from ._data import SparseDataModule, SyntheticData
from ._held_out import HeldOutData
from ._mixed import MixedData
from ._operators import configured_basis, configured_operator
from ._own_data import SignalDataModule
from ._sources import Pictures, Rows, open_signals
from ._specs import listed, target_of


def load_data(folder: str | os.PathLike[str]) -> SignalDataModule | SparseDataModule:
    """The data module of a run of `torchl1l2 train`, with its operator, its basis and its split.

    The files that the run's settings name must still be there. No code that they name is run. If the run
    has learned how to measure, the operator is the learned one.

    Args:
        folder: The run's folder.
    """
    config = to_config(stored_settings(Path(folder), "folder"))
    data, model = configured_data(config), Path(folder, MODEL_FILE)
    if config.learns_how_to_measure and model.is_file():
        data.test_operator.load_state_dict(LearnedPPGA.load(model).A.state_dict())
    return data


def configured_data(config: Config) -> SignalDataModule | SparseDataModule:
    data, seed, steps_per_epoch = config.data, config.seed, config.trainer.validate_every
    if data.signals is None and data.measurements is not None:
        A, rows = (
            configured_operator(data, data.signal_shape, seed),
            Rows(data.measurements, "measurements", data.measurements_variable),
        )
        basis = configured_basis(data, data.signal_shape or A.shape[1:], seed)
        return HeldOutData(
            A,
            rows,
            basis,
            data.signal_shape,
            split=data.split,
            seed=seed,
            steps_per_epoch=steps_per_epoch,
            **data.sampling,
        )
    if data.signals is None:
        return SyntheticData(data, seed, steps_per_epoch, has_pool=not config.model.learn_A)
    signals = open_signals(data.signals, data.signals_variable, data.shape, data.fit)
    if data.n not in (None, math.prod(signals.shape)):
        raise ConfigError(f"data.n is {data.n}, but the signals have {math.prod(signals.shape)} entries each")
    if data.kind == "mixed":
        return MixedData(
            data.matrices,
            signals,
            split=data.split,
            seed=seed,
            steps_per_epoch=steps_per_epoch,
            **data.sampling,
        )
    A = configured_operator(data, signals.shape, seed)
    if isinstance(signals, Pictures) and data.operator is not None:
        _refuse_synthesis(listed(data.operator)[-1])
    return SignalDataModule(
        A,
        signals,
        data.measurements,
        measurements_variable=data.measurements_variable,
        basis=configured_basis(data, signals.shape, seed),
        split=data.split,
        seed=seed,
        steps_per_epoch=steps_per_epoch,
        **data.sampling,
    )


def _refuse_synthesis(first_applied: object) -> None:
    """`FFT @ Wavelet` is the usual A for `recover`, but here it would train on nonsense without a word."""
    name, arguments = target_of(first_applied, "data.operator")
    if name.rpartition(".")[2] == "Wavelet" and not arguments.get("adjoint"):
        raise ConfigError(
            "data.operator would take the pictures for wavelet coefficients; move Wavelet to data.basis"
        )
