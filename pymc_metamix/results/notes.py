"""What a comparison must tell its reader."""


class Notes:
    """Each is printed once, and one with a category is a warning too."""

    def __init__(self) -> None:
        self.categories: dict[str, type[Warning] | None] = {}

    def add(self, message: str, category: type[Warning] | None = None) -> None:
        self.categories[message] = category
