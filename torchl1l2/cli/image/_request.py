"""What the user asked of an `image` command."""

from dataclasses import dataclass
from pathlib import Path

from ...io.source import Source
from .._options import check_needs

_NEEDS = {
    "mask": ("invert_mask", "mask_name", "mask_text"),
    "kernel": ("keep_gain", "kernel_name", "kernel_text"),
}


@dataclass(frozen=True)
class Request:
    """The arguments and options. Those with defaults belong to some of the commands only."""

    input_file: Path
    output: Path
    noise: float | None
    value_range: tuple[float, float] | None
    device: str
    quiet: bool
    input_name: str | None
    input_text: tuple[str, ...]

    mask: Path | None = None
    mask_name: str | None = None
    mask_text: tuple[str, ...] = ()
    invert_mask: bool = False

    kernel: Path | None = None
    kernel_name: str | None = None
    kernel_text: tuple[str, ...] = ()
    gaussian: float | None = None
    keep_gain: bool = False
    robust: bool = False

    centred: bool | None = None
    coils: bool | None = None
    origin: str | None = None
    norm: str = "ortho"
    real: bool = False

    def __post_init__(self) -> None:
        check_needs(self, _NEEDS)

    @property
    def input_source(self) -> Source:
        return Source(self.input_file, self.input_name, self.input_text, "--input", allows_nan=True)

    @property
    def mask_source(self) -> Source | None:
        return Source(self.mask, self.mask_name, self.mask_text, "--mask") if self.mask else None

    @property
    def kernel_source(self) -> Source | None:
        return Source(self.kernel, self.kernel_name, self.kernel_text, "--kernel") if self.kernel else None
