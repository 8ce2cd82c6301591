"""Split a log into rows to learn from and rows to judge by."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data._form import follows
from ...data._transitions import Transitions

_CYCLE = 5  # one block in so many is held out


@dataclass(frozen=True)
class Split:
    """Indices into the steps of one log.

    Attributes:
        train: the rows that the compared models learn from.
        test: the held-out rows.
        rest: every usable row outside `train`.
        starts: the first row of each held-out block of `horizon` rows with no break in it.
    """

    log: Transitions
    train: Tensor
    test: Tensor
    rest: Tensor
    starts: Tensor

    def rows(self, index: Tensor) -> Transitions:
        log = self.log
        parts = (log.x, log.u, log.x_next, log.mask)
        return log._like(*(part[0].index_select(0, index)[None] for part in parts))


def hold_out(log: Transitions, horizon: int, delays: int) -> Split:
    """Hold out every fifth block of `horizon` transitions; shorter blocks in a short log.

    Blocks, because neighbouring rows are too alike to test one by the other. Spread through the
    log, because its end is often a machine at rest.
    """
    usable = log.mask[0].nonzero()[:, 0]
    # The rows just after a block have its last targets in their states, so they train nothing.
    guard = 1 + delays
    block = max(1, min(horizon, (len(usable) - guard) // _CYCLE))
    phase = torch.arange(len(usable)) % (_CYCLE * block + guard) - (_CYCLE // 2) * block
    if len(usable) < _CYCLE + guard:
        phase[:] = -1
    test = (phase >= 0) & (phase < block)
    rest = (phase >= 0) & (phase < block + guard)
    first = (phase == 0).nonzero()[:, 0]
    first = first[(first + horizon <= len(usable)) & (block == horizon)]
    breaks = (~follows(log)[0]).cumsum(0)
    unbroken = breaks[usable[first + horizon - 1]] == breaks[usable[first]]
    return Split(log, usable[~rest], usable[test], usable[rest], usable[first[unbroken]])
