"""Products and inverses of many tiny matrices, shaped (rows, columns, H).

BLAS spends far longer starting on a 4 x 4 matrix than computing it. With the agents last in
memory, the same work is a few vectorised operations over all agents. Few or large matrices keep
the agents first in memory, and go to BLAS.
"""

import numpy as np
import torch
from torch import Tensor

LARGEST = 8  # rows or columns, up to which the layout pays
_FEWEST = 32  # matrices, from which it does
MANY = 400  # matrices, from which more and smaller operations pay too


def agents_last(matrices: Tensor) -> Tensor:
    """(a, b, H) from (H, a, b)."""
    pays = matrices.shape[0] >= _FEWEST and max(matrices.shape[1:]) <= LARGEST and matrices.is_cpu
    turned = matrices.permute(1, 2, 0)
    return turned.contiguous() if pays else turned


def agents_first(matrices: Tensor) -> Tensor:
    """(H, a, b) from (a, b, H)."""
    return matrices.permute(2, 0, 1)


def _is_vectorised(matrices: Tensor) -> bool:
    return matrices.stride(2) == 1 and matrices.shape[2] >= _FEWEST


def product(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """`plus + a @ b` for each agent."""
    if not _is_vectorised(a):
        total = agents_first(a).bmm(agents_first(b)).permute(1, 2, 0)
    elif a.shape[2] < MANY:
        total = (a.unsqueeze(2) * b).sum(1)
    else:
        (column, row), *others = zip(a.unsqueeze(2).unbind(1), b.unbind(0), strict=True)
        total = column * row if plus is None else torch.addcmul(plus, column, row)
        for column, row in others:
            total.addcmul_(column, row)
        return total
    return total if plus is None else total.add_(plus)


class Inverter:
    """Inverts `I + a @ b` again and again, for matrices shaped and laid out as `like`.

    With the agents last in memory it does not pivot, so check what is computed from it.
    """

    def __init__(self, like: Tensor) -> None:
        self._identity = torch.eye(len(like), dtype=like.dtype, device=like.device)[..., None]
        self._steps = None
        if _is_vectorised(like):  # a view costs as much as a sum, so make them all once
            self._work = work = like.new_empty(like.shape)
            self._factors = torch.empty_like(work[:, :1])
            columns, units = work.unsqueeze(2).unbind(1), self._identity.unsqueeze(2).unbind(1)
            self._steps = list(zip(work.unbind(0), columns, units, self._factors, strict=True))

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The result is overwritten by the next call."""
        if self._steps is None:
            matrices = agents_first(product(a, b, self._identity))
            return torch.linalg.inv_ex(matrices).inverse.permute(1, 2, 0)
        work, factors = self._work, self._factors
        torch.add(product(a, b), self._identity, out=work)
        for row, column, unit, pivot in self._steps:  # Gauss-Jordan, in place
            factors.copy_(column)
            column.copy_(unit)
            scaled = row / pivot
            work.addcmul_(factors, scaled, value=-1)
            row.copy_(scaled)
        return work


@np.errstate(all="ignore")  # a zero pivot is reported
def eliminate(system: np.ndarray) -> bool:
    """Solve `[matrix | rhs]`, given by columns as (n + 1, n, H), leaving the solution in the last.

    The matrices are positive semidefinite. Returns False if any of them is nearly singular.
    """
    pivots = system.diagonal()
    floor = pivots * 2.0 ** (-26 if system.itemsize == 8 else -11)  # the root of round-off
    for k in range(len(system) - 1):  # Gauss-Jordan
        column, rest = system[k], system[k + 1 :]
        row = rest[:, k] / column[k]
        rest -= row[:, None] * column
        rest[:, k] = row
    return np.count_nonzero(pivots > floor) == pivots.size
