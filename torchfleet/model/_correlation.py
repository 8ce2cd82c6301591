"""For how many rows a model's error lasts. So many rows are worth one independent one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._base._group import Group, fleet_sum
from .._base._linalg import diagonal, eye_like
from ..data._form import history
from ..data._moments import Moments
from ..data._psi import evaluating, psi
from ..data._transitions import Transitions
from ..data._values import check_values
from ._averaging import posterior_mean, scaled
from .bayes._family import Family
from .bayes._whitening import usable

_LAGS = 64
_LONGEST, _NUMBERS_AT_ONCE = 5000, 2**22  # rows of a log that are looked at, and of several
_DOUBLINGS, _GAIN = 4, 0.002


@dataclass(frozen=True)
class Steps:
    """ψ (H, T, n) and the measurement (H, T, dx) that came next, with each row's `history`."""

    z: Tensor
    measured: Tensor
    depth: Tensor

    @classmethod
    def of(cls, data: Transitions, features: nn.Module | None, dx: int) -> "Steps":
        with evaluating(features):
            z = psi(features, data.x, data.u, data.mask)
        return cls(z, data.x_next[..., :dx], history(data))

    def moments(self, mask: Tensor) -> Moments:
        """Of the rows in `mask` (H, T)."""
        table, dx = torch.cat([self.z, self.measured], 2) * mask[..., None], self.measured.shape[2]
        check_values("data (sums of squares)", gram := table.mT @ table)
        return usable(Moments(gram, mask.sum(1).to(gram), dx, self.z.shape[2] - dx))

    def correlation_time(self, weights: Tensor) -> Tensor:
        """(H,) `1 + 2 Σ ρ(lag)` of the errors of `weights`, beyond chance, in the slowest state."""
        errors, depth = self.measured - self.z @ weights.mT, self.depth
        energy = errors.square().sum(1).clamp(min=1e-300)
        chance = 2 / (depth >= 0).sum(1, keepdim=True).to(errors).sqrt()
        time, going = torch.ones_like(energy), torch.ones_like(energy, dtype=torch.bool)
        for lag in range(1, min(_LAGS, errors.shape[1])):
            pairs = errors[:, lag:] * errors[:, :-lag] * (depth[:, lag:, None] >= lag)
            excess = pairs.sum(1) / energy - chance
            going &= excess > 0
            if not going.any():
                break
            time += torch.where(going, 2 * excess / (1 - chance), 0)
        return time.amax(1)


@torch.no_grad()
def fleet_correlation_time(
    parts: Sequence[Transitions | Moments],
    weights: Tensor,
    features: nn.Module | None,
    family: Family | None,
    group: Group,
) -> float:
    """The mean over the rows that `weights` (H, dx, n) were fitted to.

    A head hides the slowest part of its errors. So, given the `family`, the time doubles while
    heads from one half of each log predict the other half better.
    """
    sums, halves = weights.new_zeros(2), []
    for data, own in _pieces(parts, weights):
        steps, count = Steps.of(data, features, own.shape[1]), data.mask.sum(1).to(sums)
        sums += torch.stack([steps.correlation_time(own) @ count, count.sum()])
        later = 2 * data.mask.cumsum(1) > count[:, None]
        halves.append([steps.moments(data.mask & half) for half in (~later, later)])
    total, count = fleet_sum(group, sums)
    time = float(total / count) if count else 1.0
    if family is None or time < 2:
        return time
    both = [Moments.join(half) for half in zip(*halves, strict=True)]

    def missed(time: float) -> Tensor:
        squares = torch.zeros_like(family.noise)
        for shown, other in zip(both, both[::-1], strict=True):
            heads = posterior_mean(family, scaled(shown, 1 / time), apart=False)[0]
            error = torch.cat([heads, -eye_like(squares).expand(len(heads), -1, -1)], 2)
            squares += diagonal(error @ other.gram @ error.mT).sum(0)
        return fleet_sum(group, squares)

    before = missed(time)
    for _ in range(_DOUBLINGS):
        if not ((after := missed(2 * time)) / before).nan_to_num(1.0).mean() < 1 - _GAIN:
            break
        time, before = 2 * time, after
    return time


def _pieces(
    parts: Sequence[Transitions | Moments], weights: Tensor
) -> Iterator[tuple[Transitions, Tensor]]:
    """A few agents at a time, with their weights. Moments have lost the order of their rows."""
    for part, own in zip(parts, weights.split(list(map(len, parts))), strict=True):
        if isinstance(part, Transitions):
            size = 1 + _NUMBERS_AT_ONCE // (1 + min(_LONGEST, part.mask.shape[1]) * own.shape[2])
            for first in range(0, len(part), size):
                yield part[first : first + size, :_LONGEST], own[first : first + size]
