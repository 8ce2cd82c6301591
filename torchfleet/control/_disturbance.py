"""Estimate a disturbance from the error that a model keeps making."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._parts import Part, Saved, Setup

_GUESSES = 6
_LOG_HAZARD = math.log(1e-3)  # the chance that the disturbance jumps in a step
_SETTLED = 5  # rows in which a jump is measured, and for which the level before it must have held
_JUMP, _AT_FIRST = 9.0, 0.01  # variances, in those of the noise


class Belief(NamedTuple):
    """Of the whitened disturbance: (H, 1, dx) its mean, and (H, guesses, dx) each guess's own."""

    mean: Tensor
    means: Tensor
    variances: Tensor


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

    def estimate(self, reader: Tensor) -> Belief:
        """For a model under which `[row; 1] @ reader` is a row's white error."""
        if self.sums is None:
            means = reader.new_zeros(len(reader), _GUESSES, reader.shape[2])
            return Belief(means[:, :1], means, means + _AT_FIRST)
        variances = self.spreads.reciprocal().add_(self.counts).reciprocal_()
        means = self.sums.bmm(reader).mul_(variances)
        return Belief(self.scores.exp().unsqueeze(1).bmm(means), means, variances)

    def observe(
        self,
        row: Tensor,
        reader: Tensor,
        belief: Belief,
        counted: Tensor,
        doubt: Tensor,
        places: Tensor,
    ) -> Tensor | None:
        """Take in `[row; 1]` (H, 1, k) for the agents flagged in (H,). `belief` is the `estimate`.

        Returns (H,) whose disturbance has jumped; None if no one's has.

        `zᵀ doubt z` is the variance of the model's white error, for z at those `places` of a row.
        """
        # An error that comes and goes with a sharp move is no disturbance: chasing it oscillates.
        move = row - (row if self.last is None else self.last)
        blur, self.last = _leverage(move, doubt, places).add_(1), row
        if self.sums is None:
            self.sums = row.new_zeros(len(row), _GUESSES, row.shape[2])
            self.counts, self.spreads = row.new_zeros(len(row), _GUESSES, 1), belief.variances
            self.scores = -1e3 * torch.arange(_GUESSES).to(row).expand(len(row), -1)
        before = self.sums, self.counts, self.spreads, self.scores
        likeliest = self.scores.argmax(1, keepdim=True)

        # The least likely guess makes room for a jump just now, by as much as the estimate or more.
        new, wide = self.scores.argmin(1, keepdim=True), (belief.mean * belief.mean).add_(_JUMP)
        kept = torch.ones_like(self.counts).scatter_(1, new.unsqueeze(2), 0)
        old = kept.bool()
        spread = belief.variances.where(old, wide).add_(blur)
        error = row.bmm(reader).addcmul(belief.means, kept, value=-1)
        surprise = spread.log().addcdiv_(error.mul_(error), spread).sum(2)
        scores = self.scores.scatter(1, new, _LOG_HAZARD).sub_(surprise, alpha=0.5)
        self.scores, self.spreads = scores.log_softmax(1), self.spreads.where(old, wide)
        weight = blur.reciprocal_()
        self.sums = (self.sums * kept).add_(row * weight)
        self.counts = weight.addcmul(self.counts, kept)
        after = self.sums, self.counts, self.spreads, self.scores
        if not (counted.all() and math.isfinite(self.scores.sum())):
            counted = counted & self.scores.isfinite().all(1)
            self.sums, self.counts, self.spreads, self.scores = (
                torch.where(counted.view(-1, *[1] * (old.ndim - 1)), new, old)
                for new, old in zip(after, before, strict=True)
            )
        if (now := self.scores.argmax(1, keepdim=True)).equal(likeliest):
            self.since = self.since + 1
            return None
        (rows, held), (sums, counts) = _guess(*before[:2], likeliest), _guess(*after[:2], now)
        # One jump has several guesses, and a vague model's error drifts as the state does.
        # An error that is far beyond the noise calls for a new constant, whatever its cause.
        gap = sums / counts - rows / held
        drift = _leverage(gap, doubt, places).mul_(reader.shape[2]).clamp_(max=_JUMP)
        size = gap.bmm(reader).square_().sum(2, True)
        clear = size > -2 * _LOG_HAZARD * (drift + counts.reciprocal())
        jumped, held = counted & (clear & (counts <= held)).view(-1), held.view(-1)
        # Jumps that follow each other are no disturbance: something else has changed.
        alone = jumped & (held >= _SETTLED) & (self.since >= 2 * _SETTLED)
        glitch = jumped & (self.since == 0)
        self.since = torch.where(alone, 0, self.since + 1 + _SETTLED * glitch)
        return jumped if jumped.any() else None


def _guess(sums: Tensor, counts: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """(H, 1, k) and (H, 1, 1) of each agent's guess at `index` (H, 1)."""
    index = index.unsqueeze(2)
    return sums.gather(1, index.expand(-1, 1, sums.shape[2])), counts.gather(1, index)


def _leverage(rows: Tensor, doubt: Tensor, places: Tensor) -> Tensor:
    """(H, 1, 1) the variance of the model's white error along the `rows` (H, 1, k)."""
    z = rows.index_select(2, places)
    return z.bmm(doubt).bmm(z.mT).nan_to_num_(0.0).abs_()


LoadTracker = DisturbanceEstimator  # as pickles of version 0.2.0 name it
