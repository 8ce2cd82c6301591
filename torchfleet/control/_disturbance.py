"""Estimate a disturbance from the error that a model keeps making."""

import math

import torch
from torch import Tensor

from ._parts import Part, Saved, Setup

_GUESSES = 6
_HAZARD = 1e-3  # the chance that the disturbance jumps in a step
_SETTLED = 5  # rows in which a jump is measured, and for which the level before it must have held
_JUMP, _AT_FIRST = 9.0, 0.01  # variances, in those of the noise


class DisturbanceEstimator(Part):
    """A bank of Kalman filters for a constant disturbance: one for each guess at when it last
    jumped.

    So it averages over all steps while nothing changes, and follows a large jump in one. A guess
    keeps the sum of its rows, not of their errors, so it outlasts a refit.
    """

    sums: Saved[Tensor | None]
    counts: Saved[Tensor]
    spreads: Saved[Tensor]
    scores: Saved[Tensor]
    last: Saved[Tensor | None]
    since: Saved[Tensor]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.sums = self.last = None
        self.counts = self.spreads = self.scores = setup.K0.new_zeros(0)
        self.since = setup.K0.new_full((len(setup.K0),), math.inf)

    @property
    def settling(self) -> Tensor:
        """(H,) whose disturbance has just jumped, so that errors are no cause for alarm."""
        return self.since < _SETTLED

    def estimate(self, reader: Tensor) -> Tensor:
        """(H, dx) the whitened disturbance, if `[row; 1] @ reader` is a row's white error."""
        if self.sums is None:
            return torch.zeros_like(reader[:, 0])
        return self.scores.softmax(1)[:, None].bmm(self._beliefs(reader)[0])[:, 0]

    def observe(
        self,
        row: Tensor,
        reader: Tensor,
        load: Tensor,
        counted: Tensor,
        doubt: Tensor,
        places: Tensor,
    ) -> Tensor | None:
        """Take in `[row; 1]` (H, 1, k) for the agents flagged in (H,). `load` is the `estimate`.

        Returns (H,) for whom a new jump has become the likeliest guess; None if for no one.

        `zᵀ doubt z` is the variance of the model's white error, for z at those `places` of a row.
        """
        # An error that comes and goes with a sharp move is no disturbance: chasing it oscillates.
        move = (row - (row if self.last is None else self.last)).index_select(2, places)
        blur, self.last = move.bmm(doubt).bmm(move.mT).nan_to_num_(0.0).abs_().add_(1), row
        if self.sums is None:
            self.sums = row.new_zeros(len(row), _GUESSES, row.shape[2])
            self.counts = row.new_zeros(len(row), _GUESSES, 1)
            self.spreads = row.new_full((len(row), _GUESSES, reader.shape[2]), _AT_FIRST)
            self.scores = -1e3 * torch.arange(_GUESSES).to(row).expand(len(row), -1)
        before = self.sums, self.counts, self.spreads, self.scores
        likeliest = self.scores.argmax(1, keepdim=True)

        # The least likely guess makes room for a jump just now, by as much as the estimate or more.
        new = self.scores.argmin(1, keepdim=True)
        kept = torch.ones_like(self.counts).scatter_(1, new[..., None], 0)
        self.sums, self.counts = self.sums * kept, self.counts * kept
        self.spreads = self.spreads.where(kept > 0, load.square().add_(_JUMP)[:, None])

        means, variances = self._beliefs(reader)
        spread = variances.add_(blur)
        surprise = spread.log().addcdiv_(means.sub_(row.bmm(reader)).square_(), spread).sum(2)
        scores = self.scores.scatter(1, new, math.log(_HAZARD)).sub_(surprise, alpha=0.5)
        self.sums, self.counts = self.sums.addcdiv_(row, blur), self.counts.add_(blur.reciprocal())
        self.scores = scores.log_softmax(1)
        if not (counted.all() and math.isfinite(self.scores.sum())):
            counted = counted & self.scores.isfinite().all(1)
            after = self.sums, self.counts, self.spreads, self.scores
            self.sums, self.counts, self.spreads, self.scores = (
                torch.where(counted.view(-1, *[1] * (old.ndim - 1)), new, old)
                for new, old in zip(after, before, strict=True)
            )
        if (now := self.scores.argmax(1, keepdim=True)).equal(likeliest):
            self.since = self.since + 1
            return None
        held = before[1][..., 0].gather(1, likeliest)[:, 0]
        jumped = counted & (self.counts[..., 0].gather(1, now)[:, 0] <= held) & (held > 0)
        # Jumps that follow each other are no disturbance: something else has changed.
        alone = jumped & (held >= _SETTLED) & (self.since >= 2 * _SETTLED)
        glitch = jumped & (self.since == 0)
        self.since = torch.where(alone, 0, self.since + 1 + _SETTLED * glitch)
        return jumped if jumped.any() else None

    def _beliefs(self, reader: Tensor) -> tuple[Tensor, Tensor]:
        """(H, guesses, dx) each guess's mean and variance of the whitened disturbance."""
        assert self.sums is not None
        variances = self.spreads.reciprocal().add_(self.counts).reciprocal_()
        return self.sums.bmm(reader).mul_(variances), variances


LoadTracker = DisturbanceEstimator  # as pickles of version 0.2.0 name it
