"""Which rows of a wide batch each search may have. The flock gets all that the others leave."""

from typing import NamedTuple

from jaxfly._algorithms.hybrid.kinds import bowl, sweep

_FOR_NEWTON, _FOR_SQP = 0.35, 0.5  # shares of the batch
_LARGEST_LANE = 0.45  # with whole Hessians; a larger one starves the flock
_FOR_SWEEP = 0.8  # of the rest, at most


class Layout(NamedTuple):
    """The lanes' rows come first, and then the sweep's."""

    lanes: int
    lane_rows: int
    sweep_rows: int

    @property
    def of_lanes(self) -> slice:
        return slice(self.lanes * self.lane_rows)

    @property
    def of_sweep(self) -> slice:
        return slice(self.of_lanes.stop, self.of_lanes.stop + self.sweep_rows)


def has_room(n: int, dim: int) -> bool:
    """Below this, searches do better by taking turns."""
    return n >= 2.2 * dim + 12


def layout(n: int, d: int, constrained: bool, noisy: bool) -> Layout:
    """A lane has the rows of its differences, and a few in which to try steps."""
    if noisy:  # differences and single comparisons say nothing
        return Layout(0, 0, 0)
    rows, share = (d + 4, _FOR_SQP) if constrained else (bowl.rows_for(d, True) + 12, _FOR_NEWTON)
    if not constrained and rows > _LARGEST_LANE * n:
        rows = bowl.rows_for(d, False) + 6
    lanes = max(1, round(share * n / rows))
    return Layout(lanes, rows, max(sweep.FEWEST_ROWS, int(_FOR_SWEEP * (n - lanes * rows))))
