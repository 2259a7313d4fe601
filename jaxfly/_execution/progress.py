"""A progress bar for terminals and notebooks."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np

from jaxfly._search.limits import Limits
from jaxfly._search.state import State


def share_done(state: State, limits: Limits) -> float:
    """How much of the budget is behind us, counting a finished run as whole."""
    used = np.maximum(state.nfev / limits.max_evals, state.nit / np.maximum(limits.max_iter, 1))
    return float(np.where(state.running, used, 1).mean())


@contextlib.contextmanager
def progress_bar(description: str, *, show: bool) -> Iterator[Callable[[float, str], None]]:
    """Yields `update(share, note)`. The bar goes to standard error."""
    if not show:
        yield lambda share, note: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(description, total=1, note="")
        yield lambda share, note: bar.update(task, completed=share, note=note)
