"""The container of saved emulators and fits: a zip of one JSON document and its .npy arrays."""

import contextlib
import io
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from pymc_metamix.errors import StorageError

DOCUMENT = "pymc-metamix.json"
T = TypeVar("T")


def write_archive(path: str | PathLike[str], kind: str, version: int, content: Any) -> None:
    """`content` is what JSON takes, with NumPy arrays of numbers anywhere in it."""
    write_whole(path, lambda file: dump_archive(file, kind, version, content))


def write_whole(path: str | PathLike[str], write: Callable[[IO[bytes]], Any]) -> None:
    """The file replaces an earlier one only once `write` has finished."""
    path = Path(os.path.realpath(Path(path).expanduser()))  # A link stays one.
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with open(partial, "xb") as file:
            # Before any data go in. Some file systems have no modes.
            with contextlib.suppress(OSError):
                shutil.copymode(path, partial)
                if hasattr(os, "chown"):
                    os.chown(partial, -1, path.stat().st_gid)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise StorageError(
            f"Could not write {path} ({error.strerror or error}); any earlier file there is "
            "unchanged. Check that the folder exists and has room."
        ) from error
    finally:
        if partial.exists():
            partial.unlink()


def dump_archive(file: IO[bytes], kind: str, version: int, content: Any) -> None:
    arrays: list[np.ndarray] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise TypeError(f"A {type(value).__name__} cannot be saved")
        arrays.append(value)
        return {"$array": f"arrays/{len(arrays) - 1}.npy"}

    document = json.dumps({"kind": kind, "version": version, "content": content}, default=set_aside)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, document)
        for i, array in enumerate(arrays):
            with archive.open(f"arrays/{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: str | PathLike[str], kind: str, newest: int, build: Callable[[Any], T]) -> T:
    """What `build` makes of the content of a file of this kind."""
    return load_archive(Path(path).expanduser(), str(path), kind, newest, build)


def load_archive(
    file: Path | IO[bytes], path: str, kind: str, newest: int, build: Callable[[Any], T]
) -> T:
    """`path` is what a message calls the file."""
    foreign = f"{path} is not a saved {kind} of pymc-metamix"
    try:
        with zipfile.ZipFile(file) as archive:
            if DOCUMENT not in archive.namelist():
                raise StorageError(f"{foreign}; load a file that `save` wrote.")
            text = archive.read(DOCUMENT)
            head = json.loads(text)
            if head["kind"] != kind:
                other = str(head["kind"])
                raise StorageError(f"{foreign} but a saved {other}; use {other.title()}.load.")
            if head["version"] > newest:
                raise StorageError(
                    f"{path} has format {head['version']}, and this release reads up to {newest}; "
                    "upgrade pymc-metamix."
                )

            def fetch(entry: dict[str, Any]) -> Any:
                if entry.keys() != {"$array"}:
                    return entry
                # Read whole, so that the checksum is compared before a header is believed.
                member = io.BytesIO(archive.read(entry["$array"]))
                return np.lib.format.read_array(member, allow_pickle=False)

            return build(json.loads(text, object_hook=fetch)["content"])
    except (StorageError, FileNotFoundError):
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise StorageError(
            f"{foreign}, or it is truncated or damaged ({error}); copy or save it again."
        ) from error
    except OSError as error:
        raise StorageError(f"Could not read {path} ({error.strerror or error}).") from error
    except (MemoryError, OverflowError) as error:
        raise StorageError(
            f"{path} is damaged, or too large for this machine's memory ({error})."
        ) from error
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise StorageError(f"{path} is damaged ({error!r}); copy or save it again.") from error
