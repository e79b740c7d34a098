"""An operator taken apart into its tensors and the rest, and put together again."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .. import operators
from ..common.torch_internals import Members
from ..operators import Functions, Operator

Module = TypeVar("Module", bound=nn.Module)


def tensor_names(module: nn.Module, prefix: str = "") -> tuple[str, ...]:
    """The paths of its parameters, buffers and other tensor attributes, and of those of its submodules."""
    if isinstance(module, torch.jit.ScriptModule):  # its state is not held in Python
        return ()
    parameters, buffers, modules = Members.of(module)
    own = {**parameters, **buffers, **vars(module)}
    names = [prefix + name for name, value in own.items() if isinstance(value, Tensor)]
    for name, child in modules.items():
        names += () if child is None else tensor_names(child, f"{prefix}{name}.")
    return tuple(names)


def tensors_at(module: nn.Module, names: Sequence[str]) -> list[Tensor]:
    tensors = []
    for name in names:
        value: Any = module
        for part in name.split("."):
            value = getattr(value, part)
        tensors.append(value)
    return tensors


def pinned(module: Module, replacements: Mapping[str, Tensor | None], prefix: str = "") -> Module:
    """A copy on the same tensors, which neither an assignment nor the end of a `functional_call` reaches.

    `replacements` go in place of the tensors of those names.
    """
    if isinstance(module, torch.jit.ScriptModule):
        return module

    def replaced(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: replacements.get(prefix + name, value) for name, value in values.items()}

    clone = object.__new__(type(module))  # `copy` is refused by parametrized modules
    vars(clone).update(replaced(vars(module)))
    parameters, buffers, modules = Members.of(module)
    modules = {
        name: None if child is None else pinned(child, replacements, f"{prefix}{name}.")
        for name, child in modules.items()
    }
    Members(replaced(parameters), replaced(buffers), modules).give_to(clone)
    return clone


def tensors_of(A: Operator) -> list[Tensor]:
    """Those that autograd can follow, and whose changes in place it can see, each once."""
    tensors = {id(tensor): tensor for tensor in chain(A.parameters(), A.buffers())}
    return [tensor for tensor in tensors.values() if not tensor.is_inference()]


def snapshot(A: Operator, convert: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> Operator:
    """`pinned`, with those tensors converted. One that A holds twice stays one."""
    converted = {id(tensor): convert(tensor) for tensor in tensors_of(A)}
    named = chain(A.named_parameters(remove_duplicate=False), A.named_buffers(remove_duplicate=False))
    return pinned(A, {name: converted.get(id(tensor), tensor) for name, tensor in named})


def is_learned_sparse(tensor: Tensor) -> bool:
    """A graph cannot hold the gradient of such a tensor, whose size depends on the data."""
    return tensor.requires_grad and tensor.layout != torch.strided


def runs_foreign_code(A: Operator) -> bool:
    """Whether a product runs torch code from outside the library, which may reach any tensor."""
    return any(
        isinstance(part, Functions)
        or not (type(part) is nn.ModuleList or type(part).__module__.startswith(operators.__name__))
        for part in A.modules()
    )
