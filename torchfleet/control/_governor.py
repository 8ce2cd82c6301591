"""Keep a linear law stable under rate limits, by scheduling its gain on the size of the error."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ._parts import Design, Part, Saved, Setup

_WEIGHTS = (0, *(10.0**k for k in range(7)))  # of a move, over that of a change in the law's input
_DOUBLINGS = 8  # of the time for which a law's moves are predicted


class Gains(NamedTuple):
    """J laws for a design's h agents, each with a dearer move than the one before.

    Attributes:
        K: (h, J, du, ds).
        moves: (h, J, N, du, ds) the moves that each will make from a state, at N later times.
        ok: (h, J) those that could be designed.
        unit: (h, du, du) the cost of a move, of which the laws add multiples.
    """

    K: Tensor
    moves: Tensor
    ok: Tensor
    unit: Tensor


def gentler_gains(setup: Setup, design: Design, law: Callable[[Design], Design]) -> Gains:
    """Design the `law` again with ever dearer moves."""
    unit, layout, size = (
        design.R + design.B.mT @ design.P @ design.B,
        setup.layout,
        len(design.entries),
    )
    cost = layout.move_cost(unit, size)
    laws = [design, *(law(replace(design, Q=design.Q + w * cost)) for w in _WEIGHTS[1:])]
    K, ok = (torch.stack([getattr(each, name) for each in laws], 1) for name in ("K", "ok"))
    closed = (design.A[:, None] + design.B[:, None] @ K) * ok[..., None, None]
    moves = [K - layout.last_input(torch.eye(size).to(K)).T]
    moves.append(moves[0] @ closed)
    for _ in range(_DOUBLINGS):  # the times 2, 3, 4, 6, 8, 12, ...
        moves.append(moves[max(1, len(moves) - 2)] @ closed)
        moves.append(moves[-1] @ closed)
        closed = closed @ closed
    return Gains(K, torch.stack(moves, 2).nan_to_num(0.0, 0.0, 0.0), ok, unit)


class Governor(Part):
    """Plays the briskest of the `Gains` whose predicted moves all keep the rate limits.

    A clipped move lags, and that lag can make a loop unstable. A law that keeps the limits now
    will go on keeping them as the error falls, so in the model the loop is stable.

    Attributes:
        level: (H,) the law that each agent played last.
    """

    K: Saved[Tensor]
    moves: Saved[Tensor]
    ok: Saved[Tensor]
    level: Saved[Tensor]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        (agents, du, _), laws, size = setup.K0.shape, len(_WEIGHTS), setup.state_size
        self.K = setup.K0.new_zeros(agents, laws, du, size)
        self.moves = setup.K0.new_zeros(agents, laws, 2 + 2 * _DOUBLINGS, du, size)
        self.ok, self.level = self.K[..., 0, 0].bool(), self.K[:, 0, 0, 0].long()

    def adopt(self, design: Design, gains: Gains, learned: Tensor) -> Tensor:
        """For those flagged in (h,). Returns (h, du, du) the cost of a move at their level."""
        agents, place = (
            design.agents[learned],
            torch.eye(self.K.shape[3]).to(self.K)[design.entries],
        )
        self.K[agents], self.moves[agents] = gains.K[learned] @ place, gains.moves[learned] @ place
        self.ok[agents] = gains.ok[learned]
        return self.K.new_tensor(_WEIGHTS)[self.level[design.agents], None, None] * gains.unit

    def gain(self, gap: Tensor, K: Tensor, learned: Tensor) -> tuple[Tensor, Tensor]:
        """(H, du, size) in place of `K` for the state `gap` (H, size), and (H,) where new."""
        assert self.setup.rate_limits is not None
        low, high = (limit[:, None, None] for limit in self.setup.rate_limits)
        moves = self.moves.flatten(1, 3).bmm(gap[..., None]).view(self.moves.shape[:4])
        excess = (moves / low).maximum(moves / high).amax((2, 3)).clamp(min=1)
        # If none keeps the limits, the one that comes nearest.
        self.level = excess.where(self.ok, torch.inf).argmin(1) * learned
        chosen, gentler = self.K[torch.arange(len(K)), self.level], self.level > 0
        return chosen.where(gentler[:, None, None], K), gentler
