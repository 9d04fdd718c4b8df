"""Digests of one function's code that ignore comments, docstrings and layout.

Bytecode is what really executes, but it differs between versions of Python. The syntax tree is
the same in all of them, but it comes from a file that may be missing or edited since the import.
So a function has both digests, and agreement in either one is agreement.
"""

import ast
import bisect
import dis
import functools
import hashlib
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

# These depend on the layout, or on whether an import was in the same notebook cell.
_INCIDENTAL = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL", "RESUME", "NOT_TAKEN"}
_SAME_AS = {"LOAD_METHOD": "LOAD_ATTR", "LOAD_SMALL_INT": "LOAD_CONST"}
_IGNORED_FIELDS = {"annotation", "returns", "type_comment", "kind", "ctx"}


def digest(text: str) -> str:
    """A short digest of a text."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def code_digests(function: FunctionType) -> list[str]:
    """The digest of the bytecode and, when the source is the one that was compiled, of that."""
    code = function.__code__
    compiled = _instructions(code)
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    tree, codes = _parsed(source)
    twins = [each for each in codes if each.co_firstlineno == code.co_firstlineno]
    if not any(_instructions(twin) == compiled for twin in twins):
        return [digest(compiled)]
    nodes = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda) and _start(node) == code.co_firstlineno
    ]
    if len(nodes) != 1:
        return [digest(compiled)]
    return [digest(compiled), digest(repr([_arguments(code), _plain(nodes[0].body)]))]


def nested(code: CodeType) -> Iterator[CodeType]:
    """This code and that of the functions, classes and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def _instructions(code: CodeType) -> str:
    kept = [each for each in dis.get_instructions(code) if each.opname not in _INCIDENTAL]
    offsets = [each.offset for each in kept]
    steps = []
    for each in kept:
        jumps = each.opcode in dis.hasjrel or each.opcode in dis.hasjabs
        # dis leaves the constant of KW_NAMES unresolved on Python 3.11.
        value = code.co_consts[each.arg or 0] if each.opcode in dis.hasconst else each.argval
        argument = bisect.bisect_left(offsets, value) if jumps else _constant(value)
        steps.append((_SAME_AS.get(each.opname, each.opname), argument))
    return repr([_arguments(code), steps])


def _arguments(code: CodeType) -> tuple[str, ...]:
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def _constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return _instructions(value)
    if isinstance(value, frozenset):
        # A set of strings has another order in every process.
        return repr(sorted(map(_constant, value)))
    if isinstance(value, tuple):
        return repr(tuple(map(_constant, value)))
    return repr(value)


@functools.lru_cache(maxsize=8)
def _parsed(source: str) -> tuple[ast.Module, list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            return tree, list(nested(compile(tree, "<source>", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return ast.parse(""), []


def _start(node: ast.FunctionDef | ast.Lambda) -> int:
    return min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])


def _plain(node: Any) -> Any:
    """Unlike ast.dump, the same for every version of Python."""
    if isinstance(node, list):
        return [_plain(each) for each in node if not _is_docstring(each)]
    if not isinstance(node, ast.AST):
        return repr(node)
    return type(node).__name__, [
        (name, _plain(value))
        for name, value in sorted(ast.iter_fields(node))
        if name not in _IGNORED_FIELDS and value is not None and value != []
    ]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
