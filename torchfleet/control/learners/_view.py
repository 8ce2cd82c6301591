"""The columns of a learner's moments that its model uses: a window, and perhaps a constant."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..._base._group import fleet_sums
from ..._base._linalg import centred, eye_like, unit_diagonal
from ...data._moments import Moments
from ...data._window import Window
from ...model._memory import find_window
from ...model.bayes._posterior import Posterior
from .._parts import Estimate, Setup

_LEAST = Window(2, 6, 3)  # holds what early rows cannot rule out, such as a delay of six steps
_SPANS = 6  # of its time constant, after which an average has settled
_SETTLED = 20  # rows to a weight, after which no sign of memory means that there is none


class View:
    """Narrows moments of the longest window to `window`, and widens what is learned from them.

    With `loads`, the moments have a last feature that is constant. It is taken out, so that each
    agent has an offset of its own, about which nothing is assumed.
    """

    def __init__(self, setup: Setup, window: Window, size: int, loads: bool) -> None:
        self.setup, self.window, self.size, self.loads = setup, window, size, loads
        _, self.du, self.dx = setup.K0.shape
        self.columns: Tensor | None = None
        if window != setup.window:
            used = window.within(setup.window, self.dx, self.du)
            self.columns = torch.cat([used, torch.arange(setup.state_size, size)])

    def select(self, moments: Moments) -> Moments:
        """Without the part of the longest window that is not used."""
        if self.columns is None:
            return moments
        index = torch.cat([self.columns, torch.arange(self.size, moments.gram.shape[1])])
        inputs = self.window.size(self.dx, self.du) - self.dx + self.du
        return replace(moments, gram=moments.gram[:, index[:, None], index], input_dim=inputs)

    def narrow(self, moments: Moments) -> Moments:
        """What the model is fitted to."""
        moments = self.select(moments)
        if not self.loads:
            return moments
        place = moments.zz.shape[1] - 1
        gram, count = centred(moments.gram, moments.count, place)
        others = torch.arange(gram.shape[1]) != place
        return replace(moments, gram=gram[:, others][..., others], count=count, fingerprint=None)

    def estimate(self, posterior: Posterior, moments: Moments, recheck: Tensor) -> Estimate:
        """From the `posterior` for `narrow(moments)`."""
        moments, offset, support = self.select(moments), None, None
        if self.loads:
            sums = moments.zz[:, -1, :, None]
            missed = moments.yz[..., -1] - (posterior.weights @ sums[:, :-1])[..., 0]
            offset = missed / sums[:, -1].clamp(min=1)
        if any(self.window) and moments.plain:
            support = _support(moments, self.window.size(self.dx, self.du))
        if self.columns is not None:
            place = torch.eye(self.size).to(posterior.weights)[self.columns]
            posterior = posterior.with_columns(lambda weights: weights @ place)
        return Estimate(posterior.weights, posterior, recheck, offset, self.window, support)

    def best_window(
        self, moments: Moments, start: Window, shares: bool, search: bool
    ) -> tuple[Window, Window]:
        """The window that the rows call for, and one that also holds what they cannot rule out.

        Without a `search`, the first is `start`.
        """
        setup, dims = self.setup, (self.dx, self.du)
        total, agents = fleet_sums(setup.group, moments.count.sum(), moments.count.count_nonzero())
        rows = float(total / agents.clamp(min=1))
        # An average that has not settled is a ramp, and fits as a mode that is not there.
        slowest = max(start.averages, math.log2(max(1, rows) / _SPANS))

        def near(window: Window) -> Iterator[Window]:
            return (other for other in self._near(window) if other.averages <= slowest)

        sums = moments.gram, moments.count, setup.window
        best = find_window(*sums, dims, near, start, group=setup.group) if search else start
        least = _LEAST._replace(averages=max(_LEAST.averages, int(slowest) + 1))
        wide = Window(*map(max, best, map(min, least, setup.window)))
        weights = wide.size(*dims) + self.size - setup.state_size
        settled = rows * (int(agents) ** 0.5 if shares else 1) >= _SETTLED * weights
        return best, best if settled and not any(best) else Window(*map(max, wide, self.window))

    def _near(self, window: Window) -> Iterator[Window]:
        """Any number of inputs, since a delay shows only at its end; small steps in the rest."""
        a, b, c = window
        steps = [(1, 0, 0), (2, 0, 0), (1, 1, 0), (2, 2, 0), (0, 0, 1), (0, 0, 2), (0, 0, 4)]
        steps += [(-1, 0, 0), (0, 0, -1), (-1, 0, 1), (-1, -1, 0), (-1, -1, 2)]
        steps += [(0, lags - b, 0) for lags in range(self.setup.window.inputs + 1)]
        steps += [(-a, -b, -c), (-a, 0, -c)]
        for step in steps:
            other = Window(a + step[0], b + step[1], c + step[2])
            if all(0 <= n <= most for n, most in zip(other, self.setup.window, strict=True)):
                yield other


def _support(moments: Moments, size: int) -> Tensor:
    """(H, ds, ds): removes from a window what exact relations, such as a differenced speed, forbid.

    Nothing is known of the dynamics there, and they would pass for modes that may be unstable.
    """
    unit, scale = unit_diagonal(moments.zz[:, :size, :size])
    values, vectors = torch.linalg.eigh(unit.nan_to_num(0.0, 0.0, 0.0))
    never = vectors * ((values < 1e-12) & (moments.count[:, None] > size + 3))[:, None]
    return (eye_like(unit) - never @ never.mT) * scale[:, :, None] / scale[:, None]
