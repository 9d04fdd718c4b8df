"""What a comparison must tell its reader."""

from collections.abc import Hashable

# The names of one result, or of a null and its alternative.
About = tuple[Hashable] | tuple[Hashable, Hashable]


class Notes:
    """Each thing is said once, of all the results that it holds for. A note with a category is a
    warning too."""

    def __init__(self) -> None:
        self._said: dict[tuple[str, str, type[Warning] | None], list[About]] = {}

    def add(
        self,
        start: str,
        about: About | None = None,
        end: str = "",
        category: type[Warning] | None = None,
    ) -> None:
        """The note is its `start`, the results that it is `about`, and its `end`."""
        known = self._said.setdefault((start, end, category), [])
        if about is not None and about not in known:
            known.append(about)

    @property
    def categories(self) -> dict[str, type[Warning] | None]:
        return {
            (start or "Each of " * (len(about) > 1)) + _listed(about) + end: category
            for (start, end, category), about in self._said.items()
        }


def _listed(subjects: list[About]) -> str:
    against: dict[Hashable, list[str]] = {}
    for first, *other in subjects:
        against.setdefault(first, []).extend(map(repr, other))
    if not any(against.values()):
        return ", ".join(map(repr, against))
    return "; ".join(f"{name!r} against {', '.join(others)}" for name, others in against.items())
