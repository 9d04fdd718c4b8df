"""Results kept line by line, so that a long study can be stopped and taken up again."""

import json
from pathlib import Path

OUTPUT = Path(__file__).parent / "output"


class Records:
    """One JSON line for each finished piece of work. Without a path, nothing is kept."""

    def __init__(self, path):
        self._path, self._done, self._cut_off = path, {}, ""
        if path is not None and path.exists():
            # A line without its end was cut off in the writing.
            *lines, self._cut_off = path.read_text().split("\n")
            self._done = dict(map(json.loads, lines))

    def __contains__(self, key):
        return key in self._done

    def get(self, key, work, *arguments):
        """The record under `key`, made by `work(*arguments)` unless it is there."""
        if key not in self._done:
            self._done[key] = work(*arguments)
            if self._path is not None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with self._path.open("a") as file:
                    if self._cut_off:
                        file.truncate(file.tell() - len(self._cut_off))
                        self._cut_off = ""
                    file.write(json.dumps([key, self._done[key]]) + "\n")
        return self._done[key]
