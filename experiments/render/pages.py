"""A page asks for a table with `<!-- module.function -->` and `<!-- end -->`."""

import importlib
import re
from pathlib import Path

from experiments import common

_BLOCK = re.compile(r"(<!-- (\w+)\.(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def pages() -> list[Path]:
    return [common.DOCS.parent / "README.md", *sorted(common.DOCS.rglob("*.md"))]


def rendered(page: Path) -> str:
    def fill(block: re.Match[str]) -> str:
        make = getattr(importlib.import_module(f"experiments.render.{block[2]}"), block[3])
        return f"{block[1]}\n{make()}\n\n{block[4]}"

    return _BLOCK.sub(fill, page.read_text(encoding="utf-8"))
