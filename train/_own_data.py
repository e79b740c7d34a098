"""The user's own signals: their split, their order and their measurements."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchl1l2.common.checks import check_choice
from torchl1l2.io.source import describe

from ._batches import Batch, SeededData, own_operator, with_noise
from ._checks import DataError, Range, check_count, check_settings
from ._operators import check_basis
from ._random import Stream, seeded, shuffled
from ._sources import Pictures, Rows, open_signals

_SETS = {"training": Stream.TRAINING, "validation": Stream.VALIDATION, "test": Stream.TEST}
_SAMPLE_ENTRIES = 2**24
_FIXED_BATCH = 32  # not `batch_size`, so that runs which differ in that are tested on the same noise


class SignalDataModule(SeededData):
    """Your own signals, split into training, validation and test sets, with their measurements.

    Training passes over its set again and again, each time in a new order and with new noise and crops. The
    processes share each pass between them. Validation and test never change. A batch is `(0, b, x)`, with
    `b` of shape `(batch, m)` and `x` flat, `(batch, n)`. Signals are read in single precision.

    Args:
        A: What measures a signal: a matrix `(m, n)`, or anything else that `operators.as_operator` takes.
        signals: An array or a tensor `(count, ...)` with up to three more axes, real or complex; a file that
            holds one, which is memory-mapped if its format allows; or a folder of pictures.
        measurements: Likewise `(count, m)`, one row for each signal. By default they are simulated.
        signals_variable: Which array to take from a file with several.
        measurements_variable: Likewise.
        shape: That of one signal. For a folder, the `(height, width)` to bring the pictures to.
        fit: For a folder: "crop" takes random crops, and "resize" scales the middle of each picture.
        basis: An orthonormal operator that makes a signal from sparse coefficients, such as `Wavelet(shape)`.
            Then `x` holds the coefficients, and the attribute `A` is `A @ basis`.
        split: The shares of training, validation and test. A folder is split by picture.
        snr_db: The signal-to-noise ratio of simulated measurements: a number, `(low, high)`, or None.
        noise_free: The share of them without noise, where `snr_db` is `(low, high)`.
        batch_size: For each process.
        validation_size: The most signals that validation takes from its set, or the number of its crops.
        test_size: Likewise.
        steps_per_epoch: The batches between two validations. By default, one pass over the training set.
        workers: Processes that make the training batches. They do not change the result.
        seed: Settles the split, the order, the crops and the noise.

    Attributes:
        A: The operator to build the network on.
        sensing: The argument `A`, as an operator.
        basis: The argument, as an operator, or None.
        shape: That of one signal.

    Examples:
        >>> import torch
        >>> data = SignalDataModule(torch.eye(4, 6), torch.ones(50, 2, 3))
        >>> data.shape, len(data.indices("training")), len(data.indices("test"))
        ((2, 3), 40, 5)
    """

    def __init__(
        self,
        A: Any,
        signals: Any,
        measurements: Any = None,
        *,
        signals_variable: str | None = None,
        measurements_variable: str | None = None,
        shape: Sequence[int] | None = None,
        fit: str = "crop",
        basis: Any = None,
        split: Sequence[float] = (0.8, 0.1, 0.1),
        snr_db: Range | None = (10, 50),
        noise_free: float = 0.2,
        batch_size: int = 32,
        validation_size: int = 128,
        test_size: int = 1000,
        steps_per_epoch: int | None = None,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(A, workers, seed)
        check_settings(shape=shape, fit=fit, split=split, snr_db=snr_db, noise_free=noise_free)
        check_settings(batch_size=batch_size, validation_size=validation_size, test_size=test_size)
        if steps_per_epoch is not None:
            check_count(steps_per_epoch, "steps_per_epoch")
        self.snr_db, self.noise_free = snr_db, noise_free
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self._sizes = {Stream.VALIDATION: validation_size, Stream.TEST: test_size}
        self._signals = open_signals(signals, signals_variable, shape, fit)
        self.shape, self.sensing = self._signals.shape, self.test_operator
        self._check_signals()
        self._measurements = self._open_measurements(measurements, measurements_variable)
        self._places = _split_places(self._signals.count, split)
        self.basis = None if basis is None else own_operator(basis)
        if self.basis is not None:
            check_basis(self.basis, math.prod(self.shape))
            self.operators = [self.sensing @ self.basis]

    def indices(self, name: str) -> Tensor:
        """The rows in the "training", "validation" or "test" set; for a folder, places in its sorted paths.

        Validation and test use the first `validation_size` and `test_size` of them.
        """
        check_choice(name, "name", list(_SETS))
        return torch.from_numpy(self._members(_SETS[name], np.arange(len(self._places[_SETS[name]]))))

    def sample(self, size: int = 10_000) -> Tensor:
        """Some `x` of the training set, `(count, n)`, as `LearnedPPGA.fit_prior` takes them.

        Args:
            size: The most signals, or the number of crops. Large ones are fewer, to keep to 2^24 entries.
        """
        check_count(size, "size")
        count = self._available(
            Stream.TRAINING, min(size, math.ceil(_SAMPLE_ENTRIES / math.prod(self.shape)))
        )
        indices = self._members(Stream.TRAINING, np.arange(count))
        return self._coefficients(self._signals.take(indices, seeded(self.seed, Stream.SAMPLE)))

    @property
    def is_cropped(self) -> bool:
        """Whether the signals are random crops of pictures."""
        return self._signals.varies

    def training_batch(self, step: int, rank: int = 0, world_size: int = 1) -> Batch:
        count, first = len(self._places[Stream.TRAINING]), (step * world_size + rank) * self.batch_size
        passes, places = np.divmod(np.arange(first, first + self.batch_size, dtype=np.int64), count)
        for number in np.unique(passes):
            in_pass = passes == number
            places[in_pass] = shuffled(places[in_pass], count, self.seed, Stream.ORDER, number)
        return self._batch(Stream.TRAINING, places, seeded(self.seed, Stream.TRAINING, rank, step))

    def state_dict(self) -> dict[str, Any]:
        """What settles the split, for a checkpoint."""
        sizes = [len(places) for places in self._places.values()]
        return {"sizes": sizes, "seed": int(self.seed), "fingerprint": self._signals.fingerprint()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Refuse to resume on another split, where signals that were trained on could be tested on."""
        if state_dict != self.state_dict():
            raise DataError(
                "signals, or their split, have changed since the checkpoint was written; "
                "restore them, or start a new run"
            )

    def __str__(self) -> str:
        kind = "pictures, taken at" if isinstance(self._signals, Pictures) else "signals of"
        sets = ", ".join(f"{len(self._places[stream]):,} {name}" for name, stream in _SETS.items())
        text = (
            f"{self._signals.count:,} {kind} {describe(self.shape)} ({sets}), "
            f"with {self.sensing.shape[0]:,} measurements each"
        )
        if self._measurements is None:
            return text
        # Shows at a glance if the rows are out of order, or A is not the one that measured them.
        _, b, x = self.training_batch(0)
        return f"{text}, which differ from A x by {float((self.test_operator(x) - b).norm() / b.norm()):.1%}"

    def _full_epoch(self) -> int:
        per_step = self.batch_size * (self.trainer.world_size if self.trainer else 1)
        return self.steps_per_epoch or math.ceil(len(self._places[Stream.TRAINING]) / per_step)

    def _fixed_length(self, stream: Stream) -> int:
        return math.ceil(self._available(stream, self._sizes[stream]) / _FIXED_BATCH)

    def _fixed_batch(self, stream: Stream, number: int) -> Batch:
        first, end = number * _FIXED_BATCH, self._available(stream, self._sizes[stream])
        places = np.arange(first, min(first + _FIXED_BATCH, end))
        return self._batch(stream, places, seeded(self.seed, stream, number))

    def _available(self, stream: Stream, wanted: int) -> int:
        return wanted if self._signals.varies else min(wanted, len(self._places[stream]))

    def _members(self, stream: Stream, places: np.ndarray) -> np.ndarray:
        """The signals at these places of a set. Places beyond its end start at its beginning again."""
        own = self._places[stream]
        return shuffled(own.start + places % len(own), self._signals.count, self.seed, Stream.SPLIT)

    def _batch(self, stream: Stream, places: np.ndarray, generator: torch.Generator) -> Batch:
        indices = self._members(stream, places)
        signals = self._signals.take(indices, generator)
        if self._measurements is None:
            b = with_noise(self.sensing(signals), self.snr_db, self.noise_free, generator)
        else:
            b = self._measurements.take(indices)
        return Batch(0, b, self._coefficients(signals))

    def _coefficients(self, signals: Tensor) -> Tensor:
        return signals if self.basis is None else self.basis.adjoint(signals)

    def _check_signals(self) -> None:
        n = self.sensing.shape[1]
        if math.prod(self.shape) != n:
            raise DataError(
                f"signals have {math.prod(self.shape)} entries each, but A takes {n}"
                + _transposed_hint(self._signals, n)
            )

    def _open_measurements(self, measurements: Any, variable: str | None) -> Rows | None:
        if measurements is None:
            return None
        if self._signals.varies:
            raise DataError("measurements cannot be paired with random crops; set fit to resize")
        rows, m = Rows(measurements, "measurements", variable), self.sensing.shape[0]
        if (rows.count, math.prod(rows.shape)) != (self._signals.count, m):
            raise DataError(
                f"measurements must have a row for each signal and a column for each row of A, "
                f"{self._signals.count} x {m}, got {describe((rows.count, *rows.shape))}"
                + _transposed_hint(rows, m)
            )
        return rows


def _split_places(count: int, split: Sequence[float]) -> dict[Stream, range]:
    """Each set's stretch of the shuffled signals. Test comes first, so it depends on no other share."""
    validation, test = (max(1, round(share * count)) for share in split[1:])
    if validation + test >= count:
        raise DataError(
            f"signals: {count} cannot be split into training, validation and test sets by {list(split)}, "
            "as each needs at least one"
        )
    return {
        Stream.TRAINING: range(test + validation, count),
        Stream.VALIDATION: range(test, test + validation),
        Stream.TEST: range(test),
    }


def _transposed_hint(source: Rows | Pictures, length: int) -> str:
    is_transposed = source.count == length and len(source.shape) == 1
    return "; the count comes first, so the array may need transposing" if is_transposed else ""
