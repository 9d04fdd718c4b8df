"""A command-line program as a simulator."""

import functools
import hashlib
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pymc_metamix.errors import InputError
from pymc_metamix.simulation.adapter import Adapter
from pymc_metamix.simulation.adapters.command_run import PLACEHOLDER, WRITTEN_FILES, run_program

# By suffix, because an argument that happens to name a file here may be a run's output or log.
_SCRIPTS = {".py", ".r", ".jl", ".m", ".sh", ".pl", ".rb", ".js", ".lua", ".jar", ".edp"}


class CommandSimulator(Adapter):
    """A simulator that starts a program for each run, in a new folder and never through a shell.

    That folder holds ``times.txt`` (one time a line), ``inputs.json`` and, when there are events,
    ``events.csv``. The program gives one number for each time: as JSON, as bare numbers, or as
    columns under a header that names the outputs. A status other than 0 is a failed run.

    Parameters
    ----------
    command
        The program and its arguments. In an argument, ``{name}`` becomes the value of that input
        and ``{t}`` the times, separated by commas; ``{{name}}`` gives a literal ``{name}``. The
        program, scripts and ``Path`` objects are found from the present working folder.
    output_file
        The file, in the run's folder, that the program writes. None reads its standard output.
    files
        Files and folders to copy into each run's folder. A cache notices changes to them, to the
        program and to scripts.

    Examples
    --------
    >>> import sys
    >>> code = "import sys; [print(float(t) * float(sys.argv[1])) for t in open('times.txt')]"
    >>> line = CommandSimulator([sys.executable, "-c", code, "{slope}"])
    >>> line([1.0, 2.0], slope=3.0)
    array([3., 6.])
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        output_file: str | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        words = _words("command", command, "['./solver', '--rate', '{rate}']")
        if not words:
            raise InputError("command is empty; list the program and then its arguments.")
        self._command = [_program(command[0]), *map(_argument, command[1:])]
        self._files = _files(files)
        self._output = _output(output_file, self._files)
        self._is_interpreter = words[0] == sys.executable or (
            isinstance(command[0], str) and not os.path.dirname(words[0])
        )
        names = [found[2] for word in self._command[1:] for found in PLACEHOLDER.finditer(word)]
        if "events" in names:
            raise InputError("{events} is no placeholder; write events.csv, which each run has.")
        super().__init__(
            functools.partial(run_program, self._command, self._output, self._files),
            [name for name in dict.fromkeys(names) if name not in (None, "t")],
            takes_others=True,
        )

    def __repr__(self) -> str:
        return f"CommandSimulator({self._command!r})"

    def _identity(self) -> tuple[dict[str, str], dict[str, str]]:
        program, *arguments = self._command
        code = {f"file {Path(file).name}": _contents(Path(file)) for file in self._files}
        constants = {"output": str(self._output)}
        # An upgrade of Python or R is checked by a run, like one of a library.
        (constants if self._is_interpreter else code)["program"] = _contents(Path(program))
        for position, argument in enumerate(arguments, start=1):
            if _is_script(argument):
                code[f"script {Path(argument).name}"] = _contents(Path(argument))
            else:
                (constants if os.path.isabs(argument) else code)[f"argument {position}"] = argument
        return code, constants


def _words(name: str, given: Any, example: str) -> list[str]:
    if isinstance(given, str | bytes) or not isinstance(given, Sequence):
        raise InputError(f"{name}={given!r} is not a list; write it like {example}.")
    for word in given:
        if not isinstance(word, str | os.PathLike):
            raise InputError(f"{name} holds {word!r}, which is not text; write {str(word)!r}.")
    return [os.fspath(word) for word in given]


def _program(given: str | os.PathLike[str]) -> str:
    # Path("./solver") loses its "./", and would be looked for on the PATH only.
    found = shutil.which(_located(given)) if isinstance(given, os.PathLike) else None
    found = found or shutil.which(os.path.expanduser(given))
    if found is None:
        raise InputError(
            f"The program {os.fspath(given)!r} was not found or is not executable; give its path "
            "(such as './solver'), and each of its arguments as an item of its own."
        )
    if Path(found).suffix.lower() in (".bat", ".cmd"):
        raise InputError(
            f"{found} is a batch file, which Windows runs through a shell; call the program "
            "that it starts instead."
        )
    # Not resolved: a virtual environment's python is a link, and knows its place by that link.
    return os.path.abspath(found)


def _argument(given: str | os.PathLike[str]) -> str:
    if isinstance(given, os.PathLike) or _is_script(os.path.expanduser(given)):
        return PLACEHOLDER.sub(r"{\g<0>}", _located(given))
    return given


def _located(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _is_script(argument: str) -> bool:
    return os.path.splitext(argument)[1].lower() in _SCRIPTS and os.path.isfile(argument)


def _files(given: Any) -> list[str]:
    files = [_located(file) for file in _words("files", given, "['mesh.dat']")]
    taken = set(WRITTEN_FILES)
    for file in map(Path, files):
        if not file.exists():
            raise InputError(f"files names {file}, which does not exist; correct the path.")
        if file.name in taken:
            raise InputError(f"Each run's folder would hold two of {file.name}; rename {file}.")
        taken.add(file.name)
    return files


def _output(given: Any, files: Sequence[str]) -> str | None:
    if given is None:
        return None
    path = Path(given) if isinstance(given, str | os.PathLike) else Path()
    if not path.parts or path.anchor or ".." in path.parts:
        raise InputError(
            f"output_file={given!r} is not a file within the run's folder, and runs must not share "
            "one; give a plain name such as 'result.csv'."
        )
    if str(path) in (*WRITTEN_FILES, *(Path(file).name for file in files)):
        raise InputError(f"output_file={given!r} is one of the run's input files; rename it.")
    return str(path)


def _contents(path: Path) -> str:
    if path.is_dir():
        inside = [each for each in sorted(path.iterdir()) if each.name != "__pycache__"]
        return repr([(each.name, _contents(each)) for each in inside])
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}), so a cache cannot tell whether it has "
            "changed; make it readable, or leave out cache=."
        ) from error
