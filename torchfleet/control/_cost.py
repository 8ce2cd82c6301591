"""The cost that an agent really pays, with the error taken from the user's own reference."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base._linalg import diagonal
from ._parts import Setup


class StageCost:
    """`eᵀQe + uᵀRu`, or a law's `own` cost of `[e; u]` (H, N, dx + du) less that of rest; and
    `ΔuᵀSΔu` besides.
    """

    def __init__(self, setup: Setup, own: Callable[[Tensor], Tensor] | None) -> None:
        Q, R, size = setup.Q, setup.R, setup.state_size
        self._Q, self._R, self._size, self._own, self._weights = Q, R, size, own, None
        self._S, self._layout = setup.move_cost, setup.layout
        if own is None and all(m.equal(diagonal(m).diag_embed()) for m in (Q, R)):
            now = torch.cat([pad(diagonal(Q), (0, size - Q.shape[1])), diagonal(R), 0 * Q[:, 0]], 1)
            self._weights = torch.stack([now, pad(diagonal(Q), (size + R.shape[1], 0))], 2)

    def of_rows(self, rows: Tensor) -> Tensor:
        """(H, T, 2) the cost of the `rows`, and that of the error alone which they leave."""
        dx = self._Q.shape[1]
        if self._weights is not None:
            both = (rows * rows).bmm(self._weights)
        else:
            cost = self._of(rows[..., :dx], rows[..., self._size : -dx])
            both = torch.stack([cost, self._of(rows[..., -dx:])], 2)
        if self._S is not None:
            move = rows[..., self._size : -dx] - self._layout.last_input(rows[..., : self._size])
            both[..., 0] += (move.bmm(self._S) * move).sum(2)
        return both

    def of_error(self, error: Tensor) -> Tensor:
        """(H,) the cost of an `error` (H, dx) alone."""
        return self._of(error[:, None])[:, 0]

    def _of(self, error: Tensor, u: Tensor | None = None) -> Tensor:
        cost = ((error @ self._Q) * error).sum(2)
        cost = cost if u is None else cost + ((u @ self._R) * u).sum(2)
        if self._own is None:
            return cost
        z = pad(error, (0, self._R.shape[1])) if u is None else torch.cat([error, u], 2)
        own = self._own(pad(z, (0, 0, 1, 0)))
        own = own[:, 1:] - own[:, :1]
        return own.clamp(min=0).where(own.isfinite(), cost)  # a barrier says nothing of how far
