"""Imports point one way, form no cycle and respect private modules, in functions and for typing too."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TOP = "torchl1l2"

# A part of the library imports only from lower layers.
LAYERS = [
    {"_version", "common", "migrations", "solution"},
    {"io", "noise", "operators", "problems"},
    {"prox"},
    {"core"},
    {"step"},
    {"vamp"},
    {"engines"},
    {"autodiff"},
    {"analysis", "solvers"},
    {"_ops", "fractional"},
    {"nn"},
    {"recovery"},
    {"deepinv", "train"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def read_sources():
    """The text of each module by its installed name, with a package as `package.__init__`."""
    return {
        ".".join((package, *path.relative_to(ROOT / folder).with_suffix("").parts)): path.read_text("utf-8")
        for folder, package in ((TOP, TOP), ("train", f"{TOP}.train"))
        for path in sorted((ROOT / folder).rglob("*.py"))
    }


def find_imports(sources):
    """The pairs (importer, imported) within the library."""
    pairs = set()
    for importer, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), package_of(importer))
                names = [f"{origin}.{alias.name}" for alias in node.names]
            pairs |= {(importer, home_of(name, sources)) for name in names if is_within(name, TOP)}
    return sorted(pairs)


def home_of(name, sources):
    """The module that is, or that holds, a dotted name."""
    while name:
        for module in (name, f"{name}.__init__"):
            if module in sources:
                return module
        name = package_of(name)
    raise LookupError("the library has no __init__")


def package_of(name):
    return name.rpartition(".")[0]


def is_within(name, package):
    return f"{name}.".startswith(f"{package}.")


def cycle(pairs):
    graph = TopologicalSorter()
    for importer, imported in pairs:
        graph.add(importer, imported)
    try:
        graph.prepare()
    except CycleError as error:
        return error.args[1]
    return []


def upward(pairs):
    def points_up(importer, imported):
        source, target = importer.split(".")[1], imported.split(".")[1]
        return source != target and HEIGHT[target] >= HEIGHT[source]

    return [pair for pair in pairs if points_up(*pair)]


def private(pairs):
    """A name with an underscore belongs to the package that holds it, and to that package's descendants."""

    def trespasses(importer, imported):
        parts = imported.removesuffix(".__init__").split(".")
        owners = [".".join(parts[:index]) for index, part in enumerate(parts) if part.startswith("_")]
        return not all(is_within(importer, owner) for owner in owners)

    return [pair for pair in pairs if trespasses(*pair)]


SOURCES = read_sources()
IMPORTS = find_imports(SOURCES)


def test_every_part_has_a_layer():
    assert {module.split(".")[1] for module in SOURCES} == HEIGHT.keys()


def test_there_is_no_cycle():
    assert cycle(IMPORTS) == []


def test_imports_point_down():
    assert upward(IMPORTS) == []


def test_no_package_imports_the_private_module_of_another():
    assert not private(IMPORTS)


@pytest.mark.parametrize(
    ("rule", "module", "text"),
    [
        (cycle, "operators._norm", "def f():\n    from ._base import Operator"),
        (cycle, "operators._norm", "if TYPE_CHECKING:\n    from . import Operator"),
        (upward, "common.checks", "import torchl1l2.nn"),
        (upward, "deepinv", "from .train import main"),
        (private, "train._run", "from torchl1l2.operators._base import Operator"),
        (private, "cli._demo", "from ..operators import _base"),
    ],
)
def test_each_rule_notices_a_breach(rule, module, text):
    importer = f"{TOP}.{module}"
    breached = find_imports({**dict.fromkeys(SOURCES, ""), importer: text})
    others = [pair for pair in IMPORTS if pair[0] != importer]
    assert rule(others + breached) != rule(others)


GATEWAYS = {
    f"{TOP}.{name}" for name in ("common.torch_internals", "engines.numba._compiling", "train._lightning")
}
# Those of named tuples, the documented `os._exit`, and the hooks that torch leaves to a module's subclasses.
PUBLIC = {"_replace", "_fields", "_asdict", "_make", "_exit", "_apply", "_load_from_state_dict"}


def foreign_private_names(sources):
    """By module: the private attributes and modules that it uses, and that the library does not define."""
    nodes = [(module, node) for module, text in sources.items() for node in ast.walk(ast.parse(text))]
    own, used = set(PUBLIC), {module: set() for module in sources}
    for module, node in nodes:
        name = getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "name", None)
        if isinstance(node, ast.FunctionDef) or isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(name)
        elif isinstance(node, ast.Attribute):
            used[module].add(name)
        elif isinstance(node, ast.ImportFrom) and not node.level and not is_within(node.module, TOP):
            used[module] |= {*node.module.split("."), *(alias.name for alias in node.names)}
    found = {module: set(filter(re.compile("_[^_]").match, names - own)) for module, names in used.items()}
    return {module: names for module, names in found.items() if names}


def test_other_libraries_private_names_are_used_in_one_module_each():
    assert foreign_private_names(SOURCES).keys() == GATEWAYS
