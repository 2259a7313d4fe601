"""Progress and outcomes over many runs.

`results` is a `Result` or a study's `CellResults`, or a mapping from labels to them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxfly._core import checks
from jaxfly.plot._axes import axes, by_label, finish, history_of, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXIS_NAMES = {"nfev": "evaluations", "nit": "generations"}


def convergence(
    results: Any,
    ax: "Axes | None" = None,
    *,
    against: Literal["nfev", "nit"] = "nfev",
    f_opt: float | None = None,
    band: tuple[float, float] = (0.25, 0.75),
) -> "Axes":
    """The median best value so far, in a band between two quantiles of the runs.

    Args:
        results: Made with `history`. A run is left out until it has a feasible point.
        ax: Where to draw.
        against: Evaluations, which is the fair measure across algorithms, or generations.
        f_opt: If given, the distance from it is drawn, on a logarithmic axis.
        band: The quantiles.
    """
    counter = checks.known_name("axis", against, _AXIS_NAMES)
    curves = {
        label: _on_one_grid(history_of(result), counter)
        for label, result in by_label(results).items()
    }
    ax = axes(ax)
    if f_opt is not None:
        errors = _errors([values for _, values in curves.values()], f_opt)
        curves = {
            label: (curves[label][0], error) for label, error in zip(curves, errors, strict=True)
        }
        ax.set_yscale("log")
    for label, (grid, values) in curves.items():
        seen = np.isfinite(values).any(axis=0)
        if seen.any():
            low, median, high = np.nanquantile(values[:, seen], (band[0], 0.5, band[1]), axis=0)
            style = line_style(len(ax.lines))
            ax.plot(grid[seen], median, label=label or None, **style)
            ax.fill_between(grid[seen], low, high, color=style["color"], alpha=0.12, linewidth=0)
    ends = [max(grid[-1], 1) for grid, _ in curves.values()]
    if max(ends) > 30 * min(ends):
        ax.set_xscale("log")
    return finish(
        ax, _AXIS_NAMES[counter], "best value" if f_opt is None else "distance from the optimum"
    )


def switch_ratio(results: Any, ax: "Axes | None" = None) -> "Axes":
    """AD-IFA's chance of a spiral move in each generation: the mean over runs, and one run."""
    histories = {label: history_of(result) for label, result in by_label(results).items()}
    if not all("switch_ratio" in getattr(history, "info", {}) for history in histories.values()):
        raise ValueError("Only algorithms with an AdaptiveSwitch, such as ad-ifa, have this ratio.")
    ax = axes(ax)
    for index, (label, history) in enumerate(histories.items()):
        ratio, generation = np.atleast_2d(history.info["switch_ratio"], history.nit)
        colour, prefix = line_style(index)["color"], f"{label}, " if label else ""
        ax.plot(generation[0], ratio[0], ".", color=colour, alpha=0.4, label=f"{prefix}first run")
        if len(ratio) > 1:
            ax.plot(generation.max(axis=0), ratio.mean(axis=0), color=colour, label=f"{prefix}mean")
    ax.set_ylim(0.48, 1.02)
    return finish(ax, "generations", "chance of a spiral move")


def boxes(results: Any, ax: "Axes | None" = None, *, f_opt: float | None = None) -> "Axes":
    """Box plots of the feasible runs' final values, or of their distance from `f_opt`."""
    labelled = by_label(results)
    finals = [np.ravel(_feasible_values(result)) for result in labelled.values()]
    ax = axes(ax)
    if f_opt is not None:
        finals = _errors(finals, f_opt)
        ax.set_yscale("log")
    samples = [values[np.isfinite(values)] for values in finals]
    drawn = ax.boxplot(
        samples,
        tick_labels=list(labelled),
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"markersize": 3},
    )
    for index, box in enumerate(drawn["boxes"]):
        box.set(facecolor=line_style(index)["color"], alpha=0.6)
    ax.tick_params(axis="x", labelrotation=90 if len(samples) > 5 else 0)
    return finish(ax, "", "final value" if f_opt is None else "final distance from the optimum")


def ecdf(
    results: Any,
    ax: "Axes | None" = None,
    *,
    f_opt: float | Sequence[float],
    tolerances: Sequence[float] | None = None,
) -> "Axes":
    """The share of (run, tolerance) pairs that have come that near `f_opt`, by evaluations.

    Args:
        results: Made with `history`. A label may hold a list of results, one per problem.
        ax: Where to draw.
        f_opt: The optimum, or a list with each problem's.
        tolerances: By default COCO's 51, from 1e2 down to 1e-8.
    """
    limits = np.logspace(2, -8, 51) if tolerances is None else np.asarray(tolerances)
    hits = {}
    for label, group in by_label(results).items():
        members = group if isinstance(group, list | tuple) else [group]
        optima = np.broadcast_to(f_opt, len(members))
        pairs = zip(members, optima, strict=True)
        hits[label] = np.concatenate([_evaluations_to(*pair, limits).ravel() for pair in pairs])
    ax = axes(ax)
    reached = np.concatenate([[1], *(times[np.isfinite(times)] for times in hits.values())])
    first = reached[1:].min(initial=reached.max())
    grid = np.geomspace(first / 1.2, reached.max() * 1.5, 300)
    for label, times in hits.items():
        share = np.searchsorted(np.sort(times), grid, side="right") / len(times)
        ax.step(grid, share, where="post", label=label or None, **line_style(len(ax.lines)))
    ax.set(xscale="log", ylim=(0, 1.02))
    return finish(ax, "evaluations", "share of targets reached")


def _feasible_values(source: Any) -> np.ndarray:
    fun = np.asarray(source.fun, float)
    return np.where((np.asarray(source.maxcv) == 0) & np.isfinite(fun), fun, np.nan)


def _rows(array: Any) -> np.ndarray:
    return np.reshape(np.asarray(array), (-1, np.shape(array)[-1]))


def _on_one_grid(history: Any, counter: str) -> tuple[np.ndarray, np.ndarray]:
    """Each run's best value at shared counts, since runs may spend evaluations differently."""
    counts, values = _rows(getattr(history, counter)), _rows(_feasible_values(history))
    grid = counts.max(axis=0)
    latest = [np.searchsorted(run, grid, side="right") - 1 for run in counts]
    return grid, np.take_along_axis(values, np.array(latest), axis=1)


def _errors(groups: list[np.ndarray], f_opt: float) -> list[np.ndarray]:
    """Distances from the optimum, with exact hits at a floor that a logarithmic axis can show."""
    errors = [np.abs(values - f_opt) for values in groups]
    smallest = min(error[error > 0].min(initial=np.inf) for error in errors)
    return [np.maximum(error, min(smallest / 2, 1)) for error in errors]


def _evaluations_to(result: Any, f_opt: float, tolerances: np.ndarray) -> np.ndarray:
    history = history_of(result)
    errors, counts = np.abs(_rows(_feasible_values(history)) - f_opt), _rows(history.nfev)
    return np.array([np.where(errors <= limit, counts, np.inf).min(axis=1) for limit in tolerances])
