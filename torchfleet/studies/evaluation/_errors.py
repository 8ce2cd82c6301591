"""Predict held-out rows, one step and many steps ahead, and measure the error."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor, nn

from ...data._psi import psi
from ...data._transitions import Transitions
from ...data._window import Window
from ...model._runs import Rows, Runs
from ._holdout import Split

_NUMBERS_AT_ONCE = 2**22
_DIVERGED = 1e6  # spreads from the measurement, at which a prediction is capped
ASTRAY = 10  # standard deviations from the measurement, past which a free run has diverged
LONG_RUN = 1000  # steps


class Divergence(IntEnum):
    """How far a free run gets from its log."""

    NONE = 0
    DRIFTS = 1  # past `ASTRAY`
    EXPLODES = 2  # to the cap


@dataclass(frozen=True)
class Errors:
    """Mean squared errors (M, H) of M methods on H logs, in units of each state's spread.

    A log with no `count` (H,) has NaN.
    """

    squared: Tensor
    count: Tensor

    def per_log(self) -> Tensor:
        """(M, H)."""
        return self.squared.sqrt()

    def overall(self) -> Tensor:
        """(M,): over the rows of all logs together."""
        return ((self.squared * self.count).nansum(1) / self.count.sum()).sqrt()

    def median(self) -> Tensor:
        """(M,): over logs."""
        return self.per_log().nanquantile(0.5, dim=1)


def state_spread(splits: Sequence[Split]) -> Tensor:
    """(dx,): each state's standard deviation over all training rows; 1 for a constant."""
    origin = splits[0].log.x[0, splits[0].train[0]]
    total, squares = torch.zeros_like(origin), torch.zeros_like(origin)
    for split in splits:
        x = split.log.x[0].index_select(0, split.train).sub_(origin)
        total += x.sum(0)
        squares += x.square_().sum(0)
    rows = sum(len(split.train) for split in splits)
    variance = squares / rows - (total / rows) ** 2
    return torch.where(variance > 0, variance.sqrt(), 1)


@dataclass(frozen=True)
class Predictor:
    """M methods on one feature map.

    Attributes:
        weights: for each method, (H, dx, n).
        spread: (dx,) the unit of each state's error.
        measured: how many states count; the others are delayed copies.
    """

    weights: dict[str, Tensor]
    features: nn.Module | None
    spread: Tensor
    measured: int

    def run(self, h: int, log: Transitions, starts: Tensor, steps: int) -> Tensor:
        """(M, len(starts), steps, dx): open-loop runs from measured states, on measured inputs."""
        weights = torch.stack([each[h].T for each in self.weights.values()])
        x, path = log.x[:, starts], []
        for step in range(steps):
            u = log.u[:, starts + step].expand(len(x), -1, -1)
            x = psi(self.features, x, u) @ weights
            path.append(x)
            if steps > 1:
                truth, cap = log.x_next[:, starts + step], _DIVERGED * self.spread
                x.clamp_(truth - cap, truth + cap)
        return torch.stack(path, 2)

    def errors(self, splits: Sequence[Split], starts: Sequence[Tensor], steps: int) -> Errors:
        """Over all steps of the runs that begin at each log's `starts`."""
        methods = len(self.weights)
        _, dx, n = next(iter(self.weights.values())).shape
        chunk = max(1, _NUMBERS_AT_ONCE // (methods * (n + steps * dx)))
        total = self.spread.new_zeros(methods, len(splits))
        for h, split in enumerate(splits):
            for part in starts[h].split(chunk) if len(starts[h]) else ():
                truth = split.log.x_next[0][part[:, None] + torch.arange(steps)]
                miss = self.run(h, split.log, part, steps).sub_(truth).div_(self.spread)
                total[:, h] += miss[..., : self.measured].square_().sum((1, 2, 3))
        count = total.new_tensor([len(each) for each in starts])
        return Errors(total / (count * steps * self.measured), count)

    def free_runs(self, runs: Runs, window: Window, first: int = 0) -> Tensor:
        """(M, R, K, measured), for runs whose agent 0 is log `first`."""
        cap, rows = _DIVERGED * self.spread[: self.measured], slice(self.measured)
        weights = (each[first:, rows] for each in self.weights.values())
        paths = (runs.path(each, self.features, window, cap) for each in weights)
        return torch.stack([path[:, 1:, : self.measured] for path in paths])

    def long_errors(
        self, splits: Sequence[Split], window: Window, backwards: bool = False
    ) -> tuple[Errors, Tensor]:
        """At the held-out rows, of runs through whole logs; and (M, H) each one's `Divergence`.

        Args:
            backwards: take each run's inputs in reverse order.
        """
        logs, spread = [split.log for split in splits], self.spread[: self.measured]
        rows = Rows.of(logs, self.measured)
        held_out = torch.cat([torch.isin(s.log.mask[0].nonzero()[:, 0], s.test) for s in splits])
        own = torch.stack(
            [log.x[log.mask][:, : self.measured].std(0, correction=0) for log in logs]
        )
        total, astray, capped = spread.new_zeros(3, len(self.weights), len(logs))
        for runs in rows.runs(LONG_RUN, width=len(self.spread)):
            if backwards:
                runs = runs._replace(u=rows.u[runs.at[:, :1] + runs.at[:, -1:] - runs.at])
            misses = (self.free_runs(runs, window) - runs.measured) * runs.mask[..., None]
            squares = (misses / spread).square().mean(3) * held_out[runs.at]
            total.index_add_(1, runs.owner, squares.sum(2))
            limits = ASTRAY * own.maximum(spread)[runs.owner, None], _DIVERGED / 2 * spread
            for counts, limit in zip((astray, capped), limits, strict=True):
                counts.index_add_(1, runs.owner, (misses.abs() > limit).sum((2, 3)).to(counts))
        count = total.new_tensor([len(split.test) for split in splits])
        return Errors(total / count, count), torch.where(
            capped > 0, Divergence.EXPLODES, astray > 0
        )
