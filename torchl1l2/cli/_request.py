"""What the user asked of the `recover` command."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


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

    @property
    def search_options(self) -> dict[str, Any]:
        """The keywords of `recover` that the user has set."""
        values = {name: getattr(self, name) for name in ("noise", "nonnegative", "real", "effort")}
        return {name: value for name, value in values.items() if value is not None and value is not False}
