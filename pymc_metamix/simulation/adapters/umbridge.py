"""A model behind a UM-Bridge server as a simulator."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_metamix.errors import InputError
from pymc_metamix.simulation.adapter import Adapter
from pymc_metamix.simulation.attempt import one_line


class UMBridgeSimulator(Adapter):
    """A simulator that asks a UM-Bridge server for each run. Needs the ``umbridge`` extra.

    Parameters
    ----------
    url
        The server's address, such as ``"http://127.0.0.1:4242"``.
    name
        The model's name on that server.
    inputs
        The names of the numbers that the model takes, in its order. They fill its input vectors
        one after another.
    outputs
        A name for each of its output vectors. None is for a model that has only one.
    times
        For a model that always answers at the same times, those times; a run then takes the ones
        that it needs. At None, each run sends its own as ``config["times"]``.
    config
        Sent with every run. Events are added as ``config["events"]``, a list for each column.
    """

    def __init__(
        self,
        url: str,
        name: str,
        inputs: Sequence[str],
        *,
        outputs: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        config: Mapping[str, Any] | None = None,
    ) -> None:
        self._url = str(url).rstrip("/")
        self._model: dict[str, Any] = {
            "name": name,
            "inputs": _names("inputs", inputs),
            "outputs": None if outputs is None else _names("outputs", outputs),
            "times": None if times is None else _times(times),
            "config": _config(config),
        }
        self._has_own_times = times is not None
        _check_server(self._url, name)
        super().__init__(
            functools.partial(_evaluate, self._url, self._model), inputs, takes_others=False
        )

    def __repr__(self) -> str:
        return f"UMBridgeSimulator({self._url!r}, {self._model['name']!r}, {self._model['inputs']})"

    def _identity(self) -> tuple[dict[str, str], dict[str, str]]:
        # Not the address, which changes with every job on a cluster.
        return {key: json.dumps(value, sort_keys=True) for key, value in self._model.items()}, {}


def _evaluate(url: str, model: Mapping[str, Any], times: np.ndarray, /, **inputs: Any) -> Any:
    """One run. Workers receive this function by value, so it raises only builtin errors."""
    import umbridge

    config = dict(model["config"])
    if model["times"] is None:
        config["times"] = times.tolist()
    wanted = _positions(times, model["times"])
    if inputs.get("events") is not None:
        table = inputs["events"]
        if any(level is not None for level in table.index.names):
            table = table.reset_index()
        columns = {str(name): column.astype(object) for name, column in table.items()}
        lists = {name: cells.where(cells.notna(), None).tolist() for name, cells in columns.items()}
        config["events"] = json.loads(json.dumps(lists, default=str))

    client = umbridge.HTTPModel(url, model["name"])
    sizes = client.get_input_sizes(config)
    if sum(sizes) != len(model["inputs"]):
        raise ValueError(
            f"The model takes {sum(sizes)} numbers, in vectors of sizes {sizes}, but inputs names "
            f"{len(model['inputs'])}; name each one, in order."
        )
    numbers = (float(inputs[name]) for name in model["inputs"])
    vectors = [[next(numbers) for _ in range(size)] for size in sizes]
    try:
        answer = [np.array(vector, dtype=float) for vector in client(vectors, config)]
    except ValueError as error:
        # requests makes this an OSError, which would pass for an accident of the network.
        raise RuntimeError(
            "The server's answer is not JSON: the model raised an error, or returned NaN or "
            "infinity. See the server's log."
        ) from error

    if len(answer) != len(model["outputs"] or [None]):
        raise ValueError(
            f"The model returned {len(answer)} output vectors and outputs={model['outputs']}; "
            "give a name for each."
        )
    if wanted is not None:
        if any(len(vector) != len(model["times"]) for vector in answer):
            raise ValueError(
                f"The model returned vectors of sizes {[len(vector) for vector in answer]} for "
                f"{len(model['times'])} times; correct times=."
            )
        answer = [vector[wanted] for vector in answer]
    return dict(zip(model["outputs"], answer, strict=True)) if model["outputs"] else answer[0]


def _positions(times: np.ndarray, fixed: Sequence[float] | None) -> np.ndarray | None:
    """Where each time lies among the model's own, up to rounding."""
    if fixed is None:
        return None
    grid = np.array(fixed)
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, times)
    absent = np.abs(grid[nearest] - times) > 1e-9 * np.abs(grid).max()
    if absent.any():
        raise ValueError(
            f"t={times[absent][0]:g} is not among the model's times; observe it at those only, "
            "or leave out times= and have it read config['times']."
        )
    return nearest


def _names(what: str, names: Any) -> list[str]:
    listed = list(names) if isinstance(names, Sequence) and not isinstance(names, str) else []
    if not listed or not all(isinstance(n, str) for n in listed) or len(set(listed)) < len(listed):
        raise InputError(f"{what}={names!r} is not a list of distinct names, such as ['a', 'b'].")
    return listed


def _times(times: Any) -> list[float]:
    try:
        grid = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise InputError(f"times={times!r} is not a list of increasing numbers; give the model's.")
    return grid.tolist()


def _config(config: Any) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(config or {}), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"config={config!r} cannot be sent as JSON ({error}); use a dict of plain numbers, "
            "strings and lists."
        ) from error


def _check_server(url: str, name: str) -> None:
    try:
        import umbridge
    except ImportError as error:
        raise ImportError(
            "UMBridgeSimulator needs the umbridge package: pip install 'pymc-metamix[umbridge]'."
        ) from error
    try:
        served = umbridge.supported_models(url)
    # The client raises RuntimeWarning for another version of the protocol.
    except (OSError, ValueError, LookupError, TypeError, RuntimeWarning) as error:
        raise InputError(
            f"No UM-Bridge server answers at {url!r} ({one_line(error)}); start it, or correct "
            "the address, which looks like 'http://127.0.0.1:4242'."
        ) from error
    if name not in served:
        raise InputError(f"The server at {url} has no model {name!r}; choose one of {served}.")
