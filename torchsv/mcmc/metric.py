"""The metric of Hamiltonian Monte Carlo: a block-diagonal inverse mass matrix, held as a square root.

With the inverse mass matrix `R R'` and a standard normal momentum `p`, Hamilton's equations are

    d theta / dt = R p,    d p / dt = R' grad log target(theta).

HMC mixes best when `R R'` is close to the posterior covariance of `theta`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

_DENSE_UP_TO = 200  # coordinates, up to which one dense product is quicker than gathering the blocks


class Metric:
    """The root `R`, in groups of equally large blocks, so that each group takes one batched product.

    Args:
        coordinates: For each group, the coordinates of its blocks, `(blocks, width)`. Each appears exactly once.
        roots: For each group, the blocks of `R`, `(blocks, width, width)`.
    """

    def __init__(self, coordinates: Sequence[Tensor], roots: Sequence[Tensor]) -> None:
        self.coordinates, self.roots = list(coordinates), list(roots)
        self._order = torch.cat([group.flatten() for group in self.coordinates])
        self._inverse_order = self._order.argsort()
        self._dense = None
        if len(self._order) <= _DENSE_UP_TO:
            self._dense = self.roots[0].new_zeros(len(self._order), len(self._order))
            for group, root in zip(self.coordinates, self.roots, strict=True):
                self._dense[group[:, :, None], group[:, None, :]] = root

    @classmethod
    def diagonal(cls, scales: Tensor) -> Metric:
        """The metric of independent coordinates whose standard deviations are `scales`."""
        return cls([torch.arange(len(scales), device=scales.device)[:, None]], [scales[:, None, None]])

    @classmethod
    def from_dense(cls, root: Tensor) -> Metric:
        """Find the blocks of a dense `R`, `(size, size)`, from its zeros."""
        if not len(root):
            return cls.diagonal(root.diagonal())
        groups = [group.to(root.device) for group in group_blocks(components(root.nonzero().cpu(), len(root)))]
        return cls(groups, [root[group[:, :, None], group[:, None, :]] for group in groups])

    def velocity(self, momentum: Tensor) -> Tensor:
        """`R p` for momenta `(chains, size)`."""
        return self._by_blocks(momentum, transposed=True) if self._dense is None else momentum @ self._dense.T

    def force(self, gradient: Tensor) -> Tensor:
        """`R' g` for gradients `(chains, size)`."""
        return self._by_blocks(gradient, transposed=False) if self._dense is None else gradient @ self._dense

    def _by_blocks(self, rows: Tensor, *, transposed: bool) -> Tensor:
        pieces = rows.T[self._order].split([group.numel() for group in self.coordinates])
        products = [
            torch.bmm(root if transposed else root.mT, piece.view(*root.shape[:2], -1)).flatten(0, 1)
            for root, piece in zip(self.roots, pieces, strict=True)
        ]
        return torch.cat(products)[self._inverse_order].T

    def state_dict(self) -> dict[str, Any]:
        """The arguments that build this metric again."""
        return {"coordinates": self.coordinates, "roots": self.roots}


def components(links: Tensor, size: int) -> Tensor:
    """Number the connected components, `(size,)`, of the graph whose edges are the rows of `links`, `(n, 2)`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((torch.ones(len(links), dtype=torch.bool).numpy(), tuple(links.T.numpy())), (size, size))
    return torch.from_numpy(connected_components(graph, directed=False)[1]).long()


def numbered(keys: Sequence[Hashable]) -> Tensor:
    """Give equal keys the same number, `(size,)`, counting from zero in the order in which they first appear."""
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return torch.tensor([numbers[key] for key in keys])


def group_blocks(block_of: Tensor) -> list[Tensor]:
    """From each coordinate's block, `(size,)`, the coordinates `(blocks, width)` of the blocks of each width."""
    order = block_of.argsort(stable=True)
    widths = block_of.bincount()[block_of[order]]
    return [order[widths == width].view(-1, width) for width in widths.unique().tolist()]
