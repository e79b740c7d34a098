"""The path under which pickles from the first release look for these classes."""

from ._base import Adjoint, Composition

__all__ = ["Adjoint", "Composition"]
