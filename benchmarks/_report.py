"""Markdown tables, printed and optionally saved."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import click

from torchl1l2.common.files import atomic_write

output_option = click.option(
    "--output", type=click.Path(file_okay=False, path_type=Path), help="A folder to save the tables in."
)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([*lines, "", note]).strip() + "\n"


def publish(name: str, text: str, folder: Path | None) -> None:
    click.echo(f"\n{name}\n\n{text}")
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(folder / f"{name}.md") as path:
            path.write_text(text, encoding="utf-8")


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"
