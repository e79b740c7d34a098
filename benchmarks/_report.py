"""Markdown tables, printed and optionally written into the manual."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ._measuring import on_threads

_HELP = "Measure the named tables, or all of them. Run nothing else meanwhile."
OUTPUT_HELP = "A folder to save the tables in. With docs, they replace those in the manual."
output_option = click.option("--output", type=click.Path(file_okay=False, path_type=Path), help=OUTPUT_HELP)


def tables_command(prefix: str, parts: Mapping[str, Callable[..., str]]) -> Callable[..., click.Command]:
    """Makes a command of a function that turns its options into the argument of each table's function."""

    def command(plan_of: Callable[..., Any]) -> click.Command:
        def run(names: tuple[str, ...], output: Path | None, **options: Any) -> None:
            plan = plan_of(**options)
            with on_threads():
                for name in names or parts:
                    publish(f"{prefix}_{name}", parts[name](plan), output)

        made = click.command(help=_HELP, context_settings={"show_default": True})(plan_of)
        made.callback = run
        return output_option(click.argument("names", nargs=-1, type=click.Choice(list(parts)))(made))

    return command


def table(header: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([*lines, "", note]).strip() + "\n"


def publish(name: str, text: str, folder: Path | None) -> None:
    click.echo(f"\n{name}\n\n{text}")
    if folder is not None:
        save(name, text, folder)


def save(name: str, text: str, folder: Path) -> None:
    """Put a table between its markers on a page in `folder`, or else in a file of its own."""
    from torchl1l2.common.files import atomic_write  # here, as the yardstick must load no internal module

    target = folder / f"{name}.md"
    for page in sorted(folder.glob("*.md")):
        content = page.read_text("utf-8")
        if place := place_of(name, content):
            target, text = page, f"{content[: place.start(1)]}\n{text}\n{content[place.end(1) :]}"
            break
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_write(target) as path:
        path.write_text(text, encoding="utf-8")


def place_of(name: str, page: str) -> re.Match[str] | None:
    """The first group is the table."""
    return re.search(rf"^<!-- table {name} -->\n((?:(?!<!--).*\n)*)<!-- end -->", page, re.MULTILINE)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"
