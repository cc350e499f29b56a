"""What `make docs` adds to the pages here: the README as the front page, the notebooks, and the API reference."""

import base64
import json
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import dem_jax

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def on_config(config: MkDocsConfig) -> None:
    assert config.nav is not None
    config.nav.insert(-1, {"Notebooks": [f"{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("), "api.md": _reference()}
    pages |= {f"{path.stem}.md": "\n\n".join(_notebook(path)) for path in NOTEBOOKS}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links that leave the folder lead to the site's own copy, or become plain text if it has none."""
    markdown = re.sub(r"\]\((?:\.\./)?(?:notebooks/)?(\w+)\.ipynb\)", r"](\1.md)", markdown)
    markdown = markdown.replace("](../docs/", "](").replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
    return re.sub(r"\[([^\]]+)\]\((?:\.\./[^)]+|CITATION\.cff)\)", r"\1", markdown)


def _reference() -> str:
    modules = {"dem_jax": [*dem_jax.__all__, "DEMSampler"]}
    modules |= {f"dem_jax.{name}": getattr(dem_jax, name).__all__ for name in dem_jax._MODULES}
    lines = ["# API reference"]
    for module, names in modules.items():
        lines += [f"## {module}", *(_entry(module, name) for name in names)]
    return "\n\n".join(lines)


def _entry(module: str, name: str) -> str:
    """An algorithm has the name of its own file, and that name alone would show the whole file."""
    path = f"{module}.{name}"
    identifier = f"{path}.{name}" if path in sys.modules else path
    return f"::: {identifier}\n    options:\n      heading_level: 3"


def on_post_page(output: str, **_: object) -> str:
    """Show an algorithm by the name that users import, without that of its file."""
    return re.sub(r"(dem_jax\.algorithms\.(\w+))\.\2\b", r"\1", output)


def _notebook(path: Path) -> Iterator[str]:
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        yield from map(_output, cell.get("outputs", ()))


def _output(output: dict[str, Any]) -> str:
    data = {kind: "".join(content) for kind, content in output.get("data", {}).items()}
    if "image/png" in data:
        return f"![A figure](data:image/png;base64,{base64.b64encode(base64.b64decode(data['image/png'])).decode()})"
    return data.get("text/html") or textwrap.indent(data.get("text/plain") or "".join(output.get("text", "")), "    ")
