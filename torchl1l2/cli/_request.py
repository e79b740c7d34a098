"""What the user asked of the `recover` command."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io.source import Source
from ._options import check_needs, flag_of

_KEYWORDS = (
    "noise", "noise_model", "nonnegative", "real", "effort", "intercept", "robust", "joint", "max_nonzeros",
    "bounds", "total", "clipped", "uncertainty",
)  # fmt: skip
_NETWORK_KEYWORDS = ("nonnegative", "real", "joint")
_NEEDS = {
    "intercept": ("intercept_output",),
    "robust": ("outliers_output",),
    "uncertainty": ("std_output", "inclusion_output"),
    "row_weights": ("row_weights_name", "row_weights_text"),
    "groups": ("groups_name", "groups_text"),
}
MISSING_HINT = "; to leave missing measurements out, pass --skip-missing, or give them --row-weights of 0"


@dataclass(frozen=True)
class Request:
    """The command's arguments and options."""

    a_file: Path
    b_file: Path
    output: Path
    noise: float | None
    nonnegative: bool
    real: bool
    effort: int | None
    model: str | None
    device: str
    plot: Path | None
    a_name: str | None
    b_name: str | None
    batch: str | None
    a_text: tuple[str, ...]
    b_text: tuple[str, ...]
    quiet: bool

    noise_model: str | None = None
    intercept: bool = False
    intercept_output: Path | None = None
    robust: bool = False
    outliers_output: Path | None = None
    skip_missing: bool = False
    joint: bool = False
    max_nonzeros: int | None = None
    bounds: tuple[float, float] | None = None
    total: float | None = None
    free: tuple[int, ...] = ()  # counted from 1
    clipped: tuple[float, float] | None = None
    uncertainty: bool = False
    std_output: Path | None = None
    inclusion_output: Path | None = None

    row_weights: Path | None = None
    row_weights_name: str | None = None
    row_weights_text: tuple[str, ...] = ()

    groups: Path | None = None
    groups_name: str | None = None
    groups_text: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_needs(self, _NEEDS)
        of_search = [name for name in _KEYWORDS if name not in _NETWORK_KEYWORDS]
        settings = self._given(*of_search, "row_weights", "skip_missing", "groups", "free")
        if self.model is not None and settings:
            flags = ", ".join(map(flag_of, settings))
            raise ValueError(
                f"--model cannot be combined with {flags}: a trained network has no such setting"
            )

    @property
    def network_options(self) -> dict[str, Any]:
        """The keywords of `LearnedPPGA.load` that the user has set."""
        return self._given(*_NETWORK_KEYWORDS)

    @property
    def search_options(self) -> dict[str, Any]:
        """The keywords of `recover` that the user has set, but for those that come from files."""
        return self._given(*_KEYWORDS)

    @property
    def array_outputs(self) -> dict[str, Path]:
        """The files that were asked for, by the name of the field of the result that each gets."""
        named = {
            name: getattr(self, f"{name}_output") for name in ("intercept", "outliers", "std", "inclusion")
        }
        return {"x": self.output} | {name: path for name, path in named.items() if path}

    def b_source(self, m: int) -> Source:
        gaps = self.skip_missing or self.row_weights is not None
        return Source(self.b_file, self.b_name, self.b_text, "--b", m, gaps, gaps, MISSING_HINT)

    def weights_source(self, m: int) -> Source | None:
        if self.row_weights is None:
            return None
        name, text, gaps = self.row_weights_name, self.row_weights_text, self.skip_missing
        return Source(self.row_weights, name, text, "--row-weights", m, allows_nan=gaps, allows_gaps=gaps)

    def groups_source(self, n: int) -> Source | None:
        return Source(self.groups, self.groups_name, self.groups_text, "--groups", n) if self.groups else None

    def _given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {
            name: value for name, value in values.items() if value not in (None, ()) and value is not False
        }
