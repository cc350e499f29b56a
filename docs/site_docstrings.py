"""Adapt the package's docstrings to the API reference."""

from typing import Any

import griffe


class ExamplesAsCode(griffe.Extension):
    """Griffe shows a section as a console session only if its title is in the plural."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
