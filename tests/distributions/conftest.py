from tests.ops.modes import interpreted  # noqa: F401
