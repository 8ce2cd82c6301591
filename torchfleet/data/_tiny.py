"""Products and inverses of many tiny matrices.

BLAS spends far longer starting on a 4 x 4 matrix than computing it. Stored with the agents last
in memory, the same work is a few vectorised operations over all agents. Shapes stay agents-first,
and each function here takes either layout.
"""

import torch
from torch import Tensor

MANY, LARGEST = 400, 8  # the layout pays from this many matrices, and up to this size


def agents_last(matrices: Tensor) -> Tensor:
    """The same (H, a, b) values, stored with the agents last where that pays."""
    if matrices.shape[0] < MANY or max(matrices.shape[1:]) > LARGEST or not matrices.is_cpu:
        return matrices
    return matrices.permute(1, 2, 0).contiguous().permute(2, 0, 1)


def _is_last(matrices: Tensor) -> bool:
    return matrices.shape[0] >= MANY and matrices.stride(0) == 1


def product(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """`plus + a @ b`, in the layout of `a`."""
    if not _is_last(a):
        return a.bmm(b) if plus is None else torch.baddbmm(plus, a, b)
    columns, rows = a.unsqueeze(3).unbind(2), b.unsqueeze(1).unbind(2)
    total = columns[0] * rows[0] if plus is None else torch.addcmul(plus, columns[0], rows[0])
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row)
    return total


def inverse(matrices: Tensor) -> Tensor:
    """With the agents last this does not pivot, so check what is computed from it."""
    if not _is_last(matrices):
        return torch.linalg.inv_ex(matrices).inverse
    work = matrices.clone()
    for k in range(work.shape[1]):  # Gauss-Jordan, in place
        column = work[:, :, k : k + 1].clone()
        work[:, :, k], work[:, k, k] = 0, 1
        row = work[:, k : k + 1] / column[:, k : k + 1]
        work.addcmul_(column, row, value=-1)[:, k : k + 1] = row
    return work
