"""How well a final swarm holds each peak of Huang et al.'s first two functions."""

import numpy as np

from jaxfly import problems

_EQUAL = problems.get("huang2018/equal_peaks").f_opt
# Each peak's place and height. Which of the equal ones has which label is our guess.
PEAKS = {
    "huang2018/equal_peaks": {
        "GO1": ((-2, -2), _EQUAL),
        "GO2": ((-2, 2), _EQUAL),
        "GO3": ((2, -2), _EQUAL),
        "GO4": ((2, 2), _EQUAL),
    },
    "huang2018/four_peaks": {
        "GO1": ((0, 0), 2.0),
        "GO2": ((0, -4), 2.0),
        "LO1": ((-4, 4), 1.0),
        "LO2": ((4, 4), 1.0),
    },
}
HELD_WITHIN = 0.1  # of a peak's height


def errors(problem: str, swarm: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By run and peak: from the best firefly nearest to the peak, or its height if none is."""
    places, heights = map(np.array, zip(*PEAKS[problem].values(), strict=True))
    nearest = np.linalg.norm(swarm[:, :, None] - places, axis=-1).argmin(axis=-1)
    belongs = nearest[..., None] == np.arange(len(places))
    return np.abs(heights - np.where(belongs, values[..., None], 0).max(axis=1))


def held(problem: str, peak_errors: np.ndarray) -> np.ndarray:
    """How many peaks each run holds."""
    heights = np.array([[height for _, height in PEAKS[problem].values()]])
    return np.sum(peak_errors <= HELD_WITHIN * heights, axis=1)
