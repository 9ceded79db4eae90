"""Inverts cumulative weights through a table of starting points (Chen and Asau, 1974), in O(1) a draw."""

from typing import Any

import numpy as np

from torchsv.compiled import kernel


@kernel
def search(cumulative: Any, points: Any) -> Any:
    """For each point in [0, 1), how many of its row's cumulative weights are at most that; the last aside."""
    last = cumulative.shape[1] - 1
    cells = 4 * last + 1
    found, starts = np.empty(points.shape, np.int64), np.empty(cells + 2, np.int64)
    for row in range(len(points)):
        sums = cumulative[row]
        starts[:] = 0
        for value in sums[:last]:
            starts[int(value * cells) + 1 if value <= 1 else 0] += 1  # NaN takes the second branch
        for cell in range(cells):
            starts[cell + 1] += starts[cell]
        for draw, point in enumerate(points[row]):
            index = starts[int(point * cells)]
            while index < last and sums[index] <= point:
                index += 1
            found[row, draw] = index
    return found
