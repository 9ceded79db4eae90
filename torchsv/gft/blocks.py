"""Block correlation matrices, solved at the size of the number of groups (Chen, Fei and Yu, 2025, appendix H).

The package's docstring says how `groups` and q are laid out.
"""

from collections import Counter
from collections.abc import Sequence
from operator import index
from typing import NamedTuple

import torch
from torch import Tensor

from torchsv.errors import DataError
from torchsv.gft.functions import check_vectors, whiten_system
from torchsv.ops.constants import constant
from torchsv.ops.gft.layout import System, check_tensor, pair_indices, symmetric, vecl, widest
from torchsv.ops.gft.operators import exponential

Groups = Sequence[int] | Tensor


def _labels_and_sizes(groups: Groups) -> tuple[list[int], list[int]]:
    """Each asset's group, and each group's size."""
    try:
        labels = [index(label) for label in (groups.tolist() if isinstance(groups, Tensor) else groups)]
    except TypeError:
        raise DataError("groups must be a sequence of integers, one for each asset.") from None
    counts = Counter(labels)
    if not counts or sorted(counts) != list(range(len(counts))):
        raise DataError(f"groups must use every number from 0 up to its largest, but has {sorted(counts)}.")
    return labels, [counts[group] for group in range(len(counts))]


def block_length(groups: Groups) -> int:
    """Return the length of q for these groups."""
    _, sizes = _labels_and_sizes(groups)
    return len(sizes) * (len(sizes) - 1) // 2 + sum(size > 1 for size in sizes)


class _Blocks(NamedTuple):
    labels: Tensor  # (p,)
    sizes: Tensor  # (K,)
    between: Tensor  # (..., K(K-1)/2)
    within: Tensor  # (..., K), zero for a group of one

    def system(self) -> System:
        """Return the equations of the inverse, reduced to one for each group."""
        rows, cols = pair_indices(len(self.sizes), device=self.sizes.device)
        scale = (self.sizes[rows] * self.sizes[cols]).sqrt()
        return System(self.between * scale, self.within * self.sizes, self.sizes)

    def to_assets(self, matrix: Tensor) -> Tensor:
        """Expand a matrix `(..., K, K)` over groups to one `(..., p, p)` over assets."""
        return matrix[..., self.labels[:, None], self.labels]

    def correlations(self, method: str, check: bool) -> Tensor:
        """Return the correlation of two assets by their groups, `(..., K, K)`; zero within a group of one."""
        reduced = exponential(self.system(), 1.0, method=method, tol=None, check=check)[0]
        identity = torch.eye(len(self.sizes), dtype=reduced.dtype, device=reduced.device)
        pair_counts = (self.sizes[:, None] * self.sizes).sqrt() - identity
        return (reduced - identity) / pair_counts.clamp(min=1)

    def root(self) -> tuple[Tensor, Tensor]:
        """Return the symmetric root as a matrix `(..., K, K)` over groups, and what its diagonal adds in each."""
        reduced, z, _, _ = exponential(self.system(), 0.5, method="auto", tol=None, check=False)
        scale = (0.5 * (z - self.within * self.sizes)).exp()  # of the contrasts in each group
        return (reduced - torch.diag_embed(scale)) / (self.sizes[:, None] * self.sizes).sqrt(), scale

    def members(self) -> Tensor:
        """Return the matrix `(p, K)` that has a one where an asset is in a group."""
        return (self.labels[:, None] == torch.arange(len(self.sizes), device=self.labels.device)).to(self.sizes.dtype)


def _split(q: Tensor, groups: Groups) -> _Blocks:
    check_tensor("q", q)
    labels, sizes = _labels_and_sizes(groups)
    pairs, larger_groups = len(sizes) * (len(sizes) - 1) // 2, [k for k, size in enumerate(sizes) if size > 1]
    if q.shape[-1] != pairs + len(larger_groups):
        raise DataError(
            f"q has length {q.shape[-1]}, but these groups need {pairs + len(larger_groups)}: "
            f"{pairs} between groups, then {len(larger_groups)} within the groups of two or more."
        )
    between, within = q.split([pairs, len(larger_groups)], -1)
    if len(larger_groups) < len(sizes):
        places = constant(tuple(larger_groups), q, torch.int64)
        within = q.new_zeros((*q.shape[:-1], len(sizes))).index_copy(-1, places, within)
    return _Blocks(constant(tuple(labels), q, torch.int64), constant(tuple(sizes), q), between, within)


def block_expand(q: Tensor, groups: Groups) -> Tensor:
    """Return the full GFT vector, of length p(p-1)/2, of the same matrix."""
    blocks = _split(q, groups)
    return vecl(blocks.to_assets(symmetric(blocks.between, blocks.within)))


def block_inverse(q: Tensor, groups: Groups, *, method: str = "auto", check: bool = True) -> Tensor:
    """Return the block correlation matrix `(..., p, p)`: `inverse(block_expand(q, groups))`, from a K by K solve."""
    blocks = _split(q, groups)
    matrix = blocks.to_assets(blocks.correlations(method, check))
    return matrix.masked_fill(torch.eye(len(blocks.labels), dtype=torch.bool, device=q.device), 1.0)


def block_root(q: Tensor, groups: Groups) -> Tensor:
    """Return the symmetric square root of `block_inverse(q, groups)`, or NaN for an element that fails."""
    blocks = _split(q, groups)
    on_means, scale = blocks.root()
    return blocks.to_assets(on_means) + torch.diag_embed(scale[..., blocks.labels])


def block_colour(q: Tensor, w: Tensor, groups: Groups) -> Tensor:
    """Return `block_root(q, groups) w`, `(..., p)`, at a cost that is linear in the number of assets."""
    blocks = _split(q, groups)
    on_means, scale = blocks.root()
    shared = (on_means * matmul_like(w, blocks.members(), w)[..., None, :]).sum(-1)
    return torch.addcmul(shared[..., blocks.labels], scale[..., blocks.labels], w)


def block_factors(q: Tensor, groups: Groups) -> tuple[Tensor, Tensor, Tensor]:
    """Return Z `(p, K)`, A `(..., K, K)` and d `(..., p)`, such that the correlation matrix is `Z A Z' + diag(d)`."""
    blocks = _split(q, groups)
    between = blocks.correlations("auto", check=False)
    return blocks.members(), between, 1 - between.diagonal(dim1=-2, dim2=-1)[..., blocks.labels]


def block_whiten(
    q: Tensor, e: Tensor, groups: Groups, *, method: str = "auto", tol: float | None = None
) -> tuple[Tensor, Tensor]:
    """Return `whiten(block_expand(q, groups), e)`, at a cost that is linear in the number of assets."""
    blocks = _split(q, groups)
    check_vectors(e, q, len(blocks.labels))
    system, sizes = blocks.system(), blocks.sizes
    # R acts on the group means through the reduced matrix, and on the contrasts in a group as one eigenvalue.
    members = blocks.members()
    with torch.autocast("cuda" if q.is_cuda else "cpu", enabled=False):
        basis = members * sizes.rsqrt()
        means = matmul_like(e, basis, e)
        white_means, z = whiten_system(system, means, method, tol)
        log_eigenvalue = z - blocks.within * sizes
        scale = (-0.5 * log_eigenvalue).exp()
        w = torch.addcmul(matmul_like(white_means - scale * means, basis.T, e), matmul_like(scale, members.T, e), e)
    return w, (z + (sizes - 1) * log_eigenvalue).sum(-1)


def matmul_like(rows: Tensor, matrix: Tensor, like: Tensor) -> Tensor:
    """`rows @ matrix`, laid out in memory as `like` is: arithmetic on unlike layouts does not vectorise."""
    if not rows.is_cpu:  # TF32 would leave three digits
        rows, matrix = rows.to(widest(rows)), matrix.to(widest(rows))
    return ((matrix.T @ rows.mT).mT if like.ndim > 1 and like.stride(-2) == 1 else rows @ matrix).to(like.dtype)
