"""Calling a compiled function from Numba code without copying it into the caller.

Numba links a callee's code into every caller and optimises it again. PyTensor nests an Op four
callers deep, so our loops would cost seconds for each new graph. Called through a symbol, as a
library's routine is, they are compiled once for an installation.
"""

from typing import Any

from llvmlite.binding import add_symbol
from numba import types
from numba.core.cgutils import get_or_insert_function, if_unlikely
from numba.extending import intrinsic


def by_symbol(function: Any, arguments: tuple[Any, ...], version: int) -> Any:
    """A stand-in for the jitted `function`, on arguments of exactly these Numba types.

    Cached callers hold the symbol's name, so this must run in a process before they are loaded.
    """
    function.compile(arguments)
    compiled = function.overloads[arguments]
    result, symbol = compiled.signature.return_type, f"pymc_metamix_{function.__name__}_{version}"
    add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(result, arguments)
        callee = get_or_insert_function(builder.module, kind, symbol)
        unpacked = [builder.extract_value(values[0], i) for i in range(len(arguments))]
        status, value = convention.call_function(builder, callee, result, arguments, unpacked)
        with if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    @intrinsic
    def call(context: Any, *given: Any) -> Any:
        if tuple(map(_plain, given)) != arguments:
            return None
        return result(types.StarArgTuple.from_types(given)), generate

    return call


def _plain(kind: Any) -> Any:
    """Our loops write to no argument, so a read-only array passes for a writable one."""
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else types.unliteral(kind)
