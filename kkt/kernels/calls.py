"""How one kernel calls another.

Numba would optimise a callee and generate its machine code, and do both again in each of its callers, so a
deep program would take many minutes. Here a callee is only translated. The kernel that Python calls is then
optimised as a whole, once.
"""

import functools
import typing
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing import fold_arguments, signature
from numba.core.typing.templates import AbstractTemplate
from numba.core.utils import pysignature
from numba.extending import lower_builtin

from kkt.kernels.borrowing import BorrowingCompiler

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}


@functools.cache
def template_of(function: Callable[..., Any]) -> Any:
    """Numba's description of a call of the function. Bound to a struct, it describes a method."""
    parameters = pysignature(function)

    class Call(AbstractTemplate):
        key = function
        this = None

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            given = (self.this, *arguments) if self.this else arguments
            folded = fold_arguments(parameters, given, keywords, _as_given, _as_default, None)
            found = signature(_translated(function, folded).signature.return_type, *folded)
            found = found.replace(pysig=parameters)
            return found.as_method() if self.this else found

    lower_builtin(function, types.VarArg(types.Any))(functools.partial(_emit_call, function))
    return Call


def _emit_call(function: Callable[..., Any], context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    callee = _translated(function, tuple(call.args))
    context.add_linking_libs([callee.library])
    return context.call_internal(builder, callee.fndesc, call, arguments)


def _as_given(index: int, parameter: Any, kind: Any) -> Any:
    """A value that may be None is taken for one that is not, unless the parameter allows it."""
    if isinstance(kind, types.Optional) and type(None) not in typing.get_args(parameter.annotation):
        return kind.type
    return types.unliteral(kind)


def _as_default(index: int, parameter: Any, value: Any) -> Any:
    return cpu_target.typing_context.resolve_value_type(value)


@functools.cache
def _translated(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, OPTIONS | {"nopython": True, "no_cpython_wrapper": True})
    flags.no_compile = True
    target = cpu_target.target_context
    library = _Fragment(target.codegen(), function.__qualname__)
    return compiler.compile_extra(
        cpu_target.typing_context, target, function, arguments, None, flags, {}, library, BorrowingCompiler
    )


class _Fragment(codegen.JITCodeLibrary):
    """Is linked into its callers as it is."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
