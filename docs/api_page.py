"""Writes api.md from the docstrings, as plain Markdown that needs no build: `make api`."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

import griffe

from torchl1l2.common.files import atomic_write

PAGE = Path(__file__).with_name("api.md")
_ROOT = PAGE.parent.parent
_WIDTH = 110
_INTRODUCTION = """# API reference

These names are the supported interface. Anything else, whatever its spelling, is private and may change.
`make api` writes this page from the docstrings, and `help()` also shows their types and examples."""
# A module stands for all the names that it exports.
_SECTIONS = {
    "Recovery": ("recover", "Recoverer", "Recovery", "Method", "NoiseModel"),
    "The model": (
        *("solve", "Solution", "History", "Status", "ConvergenceWarning"),
        *("prox_l1_minus_l2", "fractional.minimize"),
    ),
    "Modules": ("PPGAStep", "L1L2Layer", "LearnedPPGA"),
    "Operators": ("operators",),
    "Problems": ("problems",),
    "Training": ("train",),
    "deepinv": ("deepinv",),
}
_TRAINING_MEMBERS = ("indices", "statistics")  # the others are for Lightning to call


def render() -> str:
    loader = griffe.GriffeLoader(search_paths=[_ROOT], docstring_parser="google", allow_inspection=False)
    package = loader.load("torchl1l2")
    training = loader.load("train")  # which is installed inside the package
    blocks = [_INTRODUCTION, " | ".join(f"[{title}](#{_anchor(title)})" for title in _SECTIONS)]
    for title, names in _SECTIONS.items():
        blocks.append(f"## {title}")
        for name in names:
            found = training if name == "train" else package[name]
            if found.is_module:
                blocks += _docstring(found)
                for export in map(str, found.exports):
                    blocks += _entry(f"torchl1l2.{name}.{export}", found[export])
            else:
                blocks += _entry(f"torchl1l2.{name}", found)
    return "\n\n".join(blocks) + "\n"


def _anchor(title: str) -> str:
    return title.lower().replace(" ", "-")


def _entry(path: str, item: griffe.Object) -> Iterator[str]:
    yield f"### `{path}`"
    function = item.members.get("__init__") if item.is_class else item
    if function is not None and "dataclass" not in item.labels:  # whose fields are listed anyway
        yield _signature(item.name, function)
    yield from _docstring(item)
    members = item.members.values() if item.is_class else ()
    shown = [one for one in members if one.docstring and not one.name.startswith("_")]
    if path.startswith("torchl1l2.train."):
        shown = [one for one in shown if one.name in _TRAINING_MEMBERS]
    if values := [(one.name, one.docstring.value) for one in shown if one.is_attribute]:
        yield _list(values)
    for method in (one for one in shown if one.is_function):
        summary, *rest = _docstring(method)
        yield f"{_signature(f'{item.name}.{method.name}', method)}: {summary}"
        yield from rest


def _signature(name: str, function: griffe.Function) -> str:
    parts, kinds = [], griffe.ParameterKind
    for one in function.parameters:
        if one.name in ("self", "cls"):
            continue
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(one.kind, "")
        if one.kind is kinds.keyword_only and not any(part.startswith("*") for part in parts):
            parts.append("*")
        parts.append(stars + one.name + f"={one.default}" * (one.default is not None and not stars))
    return textwrap.fill(f"**`{name}({', '.join(parts)})`**", _WIDTH, break_on_hyphens=False)


def _docstring(item: griffe.Object) -> Iterator[str]:
    for section in item.docstring.parse("google", warnings=False) if item.docstring else ():
        kind, value = section.kind.value, section.value
        if kind == "text":
            yield value
        elif kind in ("parameters", "attributes"):
            yield _list([(one.name, one.description) for one in value])
        elif kind in ("raises", "warns"):
            yield from (f"{kind.title()} `{one.annotation}`. {_one_line(one.description)}" for one in value)
        elif kind == "returns":
            yield "Returns: " + " ".join(_one_line(one.description) for one in value)
        elif kind != "examples":
            raise ValueError(f"{item.path} has a docstring section that is not rendered: {kind}")


def _list(rows: list[tuple[str, str]]) -> str:
    """Not a table, whose cells cannot hold the bars of a norm. Names with one description share a row."""
    names: dict[str, list[str]] = {}
    for name, text in rows:
        names.setdefault(_one_line(text), []).append(f"`{name}`")
    return "\n".join(f"- {', '.join(group)}: {text}" for text, group in names.items())


def _one_line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    with atomic_write(PAGE) as path:
        path.write_text(render(), encoding="utf-8")
