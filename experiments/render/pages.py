"""A page asks for a table with `<!-- NAME -->` and `<!-- end -->`, where NAME is its function."""

import re
from pathlib import Path

from experiments import common
from experiments.render import benchmarks, papers

_BLOCK = re.compile(r"(<!-- (papers|benchmarks)\.(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def pages() -> list[Path]:
    return [common.DOCS.parent / "README.md", *sorted(common.DOCS.glob("*.md"))]


def rendered(page: Path) -> str:
    def fill(block: re.Match[str]) -> str:
        make = getattr({"papers": papers, "benchmarks": benchmarks}[block[2]], block[3])
        return f"{block[1]}\n{make()}\n\n{block[4]}"

    return _BLOCK.sub(fill, page.read_text(encoding="utf-8"))
