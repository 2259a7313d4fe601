"""A fit's residuals."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxfly._api.fit import Fit
from jaxfly.plot._axes import axes, by_label, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def residuals(fit: Fit, against: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """The residuals of `least_squares`, with a colour for each array. A pattern shows a poor model.

    Args:
        fit: Of one run.
        against: The data's positions, such as their times: one for each residual of an array, or
            for each of its rows. By default their indices.
        ax: The axes to draw on.
    """
    if getattr(fit, "residuals", None) is None or np.ndim(fit.fun):
        raise ValueError(
            "This picture needs one finished run of least_squares. Of many, take fit.best()."
        )
    arrays = {
        jax.tree_util.keystr(path, simple=True, separator="."): np.atleast_1d(leaf)
        for path, leaf in jax.tree.leaves_with_path(fit.residuals)
    }
    for name, values in arrays.items():
        if against is not None and np.shape(against) not in (values.shape, values.shape[:1]):
            raise ValueError(
                f"against has shape {np.shape(against)}, but {name or 'the residuals'} "
                f"{values.shape}."
            )
    ax = axes(ax)
    for label, values in by_label(arrays).items():
        places = np.arange(len(values)) if against is None else np.asarray(against)
        places = np.repeat(places.ravel(), values.size // max(places.size, 1))
        ax.plot(places, values.ravel(), ".", label=label or None)
    ax.axhline(0, color="0.4", linewidth=0.8)
    return finish(ax, "index" if against is None else "", "residual")
