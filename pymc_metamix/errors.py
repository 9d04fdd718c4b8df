"""The package's errors and warnings."""


class MetamixError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(MetamixError, ValueError):
    """An argument or a table cannot be used as given. It is also a `ValueError`."""


class ModelError(MetamixError, ValueError):
    """A PyMC model lacks the form that `saem` or `sample` needs, or its posterior is improper.

    It is also a `ValueError`.
    """


class SimulatorError(MetamixError, RuntimeError):
    """The simulator keeps failing, or returns something unusable. It is also a `RuntimeError`."""


class StorageError(MetamixError, OSError):
    """A cache or a saved file cannot be read or written, or belongs to something else.

    It is also an `OSError`.
    """


class RunsNeeded(MetamixError):
    """A call on a `BatchSimulator` has saved its state, and waits for the runs that `ask` lists."""


class MetamixWarning(UserWarning):
    """Base of every warning that this package gives, and itself a `UserWarning`."""


class ConvergenceWarning(MetamixWarning):
    """SAEM has not settled on a maximum of the likelihood."""


class EmulatorWarning(MetamixWarning):
    """The emulator may be too poor where the subjects lie."""


class IdentifiabilityWarning(MetamixWarning):
    """A variance is at zero, or the data do not determine a parameter."""


class SimulatorWarning(MetamixWarning):
    """Some runs of the simulator failed, or it is not as the design assumed."""
