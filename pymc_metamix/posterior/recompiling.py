"""Having nutpie compile a model once, however often `pm.sample` is called on it.

For a small model nearly all of a call's time is Numba's compilation, and `pm.sample` takes no
compiled model. Between two modes, or two emulators, only shared variables change.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import pytensor


class OneCompilation:
    def __init__(self, model: pm.Model, shared: Sequence[Any]) -> None:
        """`shared` are the variables whose values may change between the calls."""
        self._model, self._shared = model, shared
        self._start: dict[str, Any] = {}
        self._compiled: Any = None

    @contextmanager
    def starting_at(self, start: Mapping[str, Any]) -> Iterator[None]:
        """A context for `pm.sample`, whose options must be the same each time. It gives nutpie the
        `start` itself, which PyMC 5 does not."""
        if not find_spec("nutpie"):
            yield
            return
        for name, value in start.items():
            value = np.asarray(value, dtype=self._model[name].dtype)
            self._start.setdefault(name, pytensor.shared(value, shape=value.shape)).set_value(value)
        nutpie: Any = import_module("nutpie")
        compile_anew = nutpie.compile_pymc_model

        def compile_once(model: pm.Model, **options: Any) -> Any:
            if model is not self._model:
                return compile_anew(model, **options)
            # JAX's form of an emulator holds its arrays as constants.
            if (options.get("backend") or "numba") != "numba":
                return compile_anew(model, **options | {"initial_points": dict(start)})
            if self._compiled is None:
                self._compiled = compile_anew(model, **options | {"initial_points": self._start})
            for variable in self._shared:
                with suppress(KeyError):  # The compiled graph has no use for it.
                    update = {variable.name: variable.get_value()}
                    self._compiled = self._compiled.with_data(**update)
            return self._compiled

        nutpie.compile_pymc_model = compile_once
        try:
            yield
        finally:
            nutpie.compile_pymc_model = compile_anew
