"""Results that print as a few tables and notes, in a terminal and in a notebook."""

from html import escape
from textwrap import fill

import pandas as pd


class Printed:
    notes: tuple[str, ...]

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        """Each table's title, and its cells as text."""
        raise NotImplementedError

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string()}" for title, table in self._shown()]
        notes = [fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes]
        return "\n\n".join(tables + notes)

    def _repr_html_(self) -> str:
        return as_html(self)


def as_html(result: Printed) -> str:
    tables = [
        f"<p><b>{escape(title)}</b></p>{table.to_html(border=0, escape=True)}"
        for title, table in result._shown()
    ]
    notes = [f"<p><b>Note:</b> {escape(note)}</p>" for note in result.notes]
    return f"<div>{''.join(tables + notes)}</div>"


def formatted(table: pd.DataFrame, forms: dict[str, str]) -> pd.DataFrame:
    """With the format of each column that has one."""
    return pd.DataFrame(
        {name: column.map(forms.get(str(name), "{}").format) for name, column in table.items()}
    )
