"""Results kept line by line, so that a long study can be stopped and taken up again."""

import json
from pathlib import Path

OUTPUT = Path(__file__).parent / "output"


class Records:
    """One JSON line for each finished piece of work. Without a path, nothing is kept."""

    def __init__(self, path):
        self._path, self._done = path, {}
        if path is not None and path.exists():
            # A line without its end was cut off in the writing.
            for line in path.read_text().split("\n")[:-1]:
                key, value = json.loads(line)
                self._done[key] = value
            path.write_text("".join(json.dumps(item) + "\n" for item in self._done.items()))

    def get(self, key, work, *arguments):
        """The record under `key`, made by `work(*arguments)` unless it is there."""
        if key not in self._done:
            self._done[key] = work(*arguments)
            if self._path is not None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with self._path.open("a") as file:
                    file.write(json.dumps([key, self._done[key]]) + "\n")
        return self._done[key]
