"""A as the forward pass saw it, for a backward pass that runs after the caller has moved on."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.entry import Form, full_precision
from ...core.preparation import Fingerprint
from ...operators import Operator

_REPEATABLE = 0.6  # this power of machine epsilon, as a GPU need not repeat a product to the last bit


def tensors_of(A: Operator) -> list[Tensor]:
    """Those that autograd can follow, each once."""
    tensors = {id(tensor): tensor for tensor in chain(A.parameters(), A.buffers())}
    return [tensor for tensor in tensors.values() if not tensor.is_inference()]


def pinned(A: Operator, convert: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> Operator:
    """A twin with its tensors converted. No assignment reaches it, nor the end of a `functional_call`."""
    converted = {id(tensor): convert(tensor) for tensor in tensors_of(A)}

    def twin_of(module: Any) -> Any:
        if module is None or isinstance(module, torch.jit.ScriptModule):  # its state is not held in Python
            return module
        twin = object.__new__(type(module))  # `copy` is refused by parametrized modules
        vars(twin).update(
            vars(module),
            _parameters={name: converted.get(id(own), own) for name, own in module._parameters.items()},
            _buffers={name: converted.get(id(own), own) for name, own in module._buffers.items()},
            _modules={name: twin_of(child) for name, child in module._modules.items()},
        )
        return twin

    return twin_of(A)


class Witness(NamedTuple):
    """Shows the edits that autograd misses: by NumPy, `.data` or a closure."""

    operator: Operator
    fingerprint: Fingerprint

    @staticmethod
    def of(operator: Operator, form: Form) -> "Witness":
        with torch.no_grad(), full_precision(form.device):
            return Witness(operator, Fingerprint.of(operator, form))

    def check(self) -> None:
        _, probe, image = self.fingerprint
        tol = torch.finfo(image.dtype).eps ** _REPEATABLE
        with torch.no_grad(), full_precision(probe.device):
            change = norm(self.operator(probe) - image)
        if not (change <= tol * norm(image)).all():
            raise RuntimeError(
                "A or transform was modified between the forward and the backward pass of Recoverer, in "
                "place or through something that its functions refer to: call backward before changing it"
            )


def watch(A: Operator, form: Form, *results: Tensor | None) -> None:
    """Check that A is still the same whenever a gradient reaches one of the results."""
    witness = Witness.of(pinned(A), form)
    for result in results:
        if result is not None and result.requires_grad:
            result.register_hook(lambda grad: witness.check())
