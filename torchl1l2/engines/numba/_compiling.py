"""Numba's compiler, made quicker and less silent. Every use of its private names is here."""

import gc
import logging
import math
import time
from typing import Any

from numba.core.compiler import Compiler

_NOTICE = "torchl1l2: compiling a CPU kernel. That takes several seconds, once for each installation."
_SAME_WAIT = 1.0  # seconds: a kernel that follows the last so closely needs no notice of its own
NO_REFERENCE_COUNTS = {"_nrt": False}
_INTERNALS = ("_optimize_final_module", "_final_module", "_shared_module")


class KernelCompiler(Compiler):
    """Numba comes here only for a kernel that is not in the cache."""

    last_finished = -math.inf

    def compile_extra(self, function: Any) -> Any:
        if time.monotonic() - KernelCompiler.last_finished > _SAME_WAIT:
            logging.getLogger("torchl1l2").warning(_NOTICE)
        was_collecting = gc.isenabled()
        gc.disable()  # it would walk all of torch's objects again and again, for an eighth of the time
        try:
            return super().compile_extra(function)
        finally:
            KernelCompiler.last_finished = time.monotonic()
            if was_collecting:
                gc.enable()


class HelperCompiler(Compiler):
    """Numba would optimise a helper and generate its code, and do both again for each caller on the way up.

    Here the kernel alone does. With a Numba whose internals differ, this changes nothing.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        if all(hasattr(library, name) for name in _INTERNALS):
            optimise = library._optimize_final_module

            def set_aside() -> None:
                for definition in library._final_module.functions:
                    if not definition.is_declaration:
                        definition.linkage = "linkonce_odr"  # which the optimiser drops, as nothing calls it
                library._shared_module = library._final_module.clone()
                optimise()

            library._optimize_final_module = set_aside
            self.state.library = library
        return super().compile_extra(function)
