"""Exit codes, and the kinds of option that several commands have."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ..io.source import TEXT_HINTS

FAILED, BAD_INPUT, UNCONVERGED, INTERRUPTED = 1, 2, 3, 130
INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_needs(request: object, needs: Mapping[str, Sequence[str]]) -> None:
    """Refuse an option that means nothing without the one that `needs` lists it under."""
    for needed, options in needs.items():
        for option in options:
            if getattr(request, option) and not getattr(request, needed):
                raise ValueError(f"{flag_of(option)} needs {flag_of(needed)}")


def text_option(flag: str, file: str) -> Callable[[Any], Any]:
    def check(ctx: click.Context, option: click.Parameter, hints: tuple[str, ...]) -> tuple[str, ...]:
        for pair in zip(TEXT_HINTS[::2], TEXT_HINTS[1::2], strict=True):
            if set(pair) <= set(hints):
                raise click.BadParameter(f"give {pair[0]} or {pair[1]}, not both")
        return hints

    return click.option(
        flag,
        type=click.Choice(TEXT_HINTS),
        metavar="WORD",
        multiple=True,
        callback=check,
        help=f"Settle how a text {file} is read: {', '.join(TEXT_HINTS)}. May be repeated.",
    )
