"""Writing a report in every format."""

from pathlib import Path

from jaxfly._core import files
from jaxfly.studies import _coco, _formats, _page, _tables
from jaxfly.studies._results import Results


def report(results: Results, folder: files.PathLike | None = None) -> list[Path]:
    """Print the tables and, given a folder, write `report.md`, `.tex` and `.html` in it.

    BBOB's results also go under `coco/`, in a folder for each algorithm that `cocopp` reads.

    Returns:
        The files and folders written.
    """
    if not results.cells:
        raise ValueError(f"{results.title} has no finished cell to report yet.")
    by_problem = [_tables.tested_summary(cells) for cells in results.by_problem().values()]
    makers = (_tables.niching, _tables.wins_and_losses, _tables.ranking)
    overall = list(filter(None, (make(results) for make in makers)))
    tables = [*by_problem, *overall]
    rest = f"{results.unfinished} more cells are not finished yet. " if results.unfinished else ""
    note = rest + _tables.METHOD
    for table in tables:
        _formats.print_table(table)
    print(note)
    if folder is None:
        return []

    title = f"# {_formats.markdown_text(results.title)}\n\n{note}\n"
    texts = {
        "report.md": "\n".join([title, *map(_formats.markdown, tables)]),
        "report.tex": "\n".join(
            [f"% Needs \\usepackage{{booktabs}}.\n% {note}\n", *map(_formats.latex, tables)]
        ),
        "report.html": _page.page(results, by_problem, overall),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        files.write_text(Path(folder, name), text)
    return [*(Path(folder, name) for name in texts), *_coco.export(results, Path(folder, "coco"))]
