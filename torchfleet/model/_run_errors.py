"""The errors of a fleet's free runs, and their derivatives in each agent's weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._base._group import Group, fleet_sums
from .._base._linalg import eye_like
from ..data._window import Window
from ._runs import Rows, Runs, regressors

_DIVERGED = 5  # standard deviations from the measurement, at which a run is held
_OUTLYING = 2  # times an agent's usual error, from which a run counts less
_QUIETEST = 1e-10  # the least noise variance, as a share of a state's own
_WIDTH = 64  # numbers for a step of a run, in a map's layers


def stages(horizon: int) -> list[int]:
    """Horizons that double up to `horizon`. Long runs have many minima, and short ones one."""
    return [1] if horizon == 1 else [*stages(-(-horizon // 2)), horizon]


def quadratic(vectors: Tensor, matrix: Tensor) -> Tensor:
    """(H,) `vᵀ M v` for each of `vectors` (H, p)."""
    return ((vectors[:, None] @ matrix)[:, 0] * vectors).sum(1)


@dataclass(frozen=True)
class RunErrors:
    """For weights `W = w @ whitener`, given as w (H, p), with p = dx n.

    Attributes:
        spread: (dx,) each state's standard deviation.
        horizon: the steps of a run.
        cuts: in how many runs each row is predicted. Sums count it once.
    """

    rows: Rows
    features: nn.Module | None
    window: Window
    whitener: Tensor
    spread: Tensor
    horizon: int
    cuts: int

    def weights(self, w: Tensor) -> Tensor:
        """(H, dx, n)."""
        return w.unflatten(1, (len(self.spread), -1)) @ self.whitener

    def each(self, w: Tensor, width: int = _WIDTH) -> Iterator[tuple[Runs, Tensor, Tensor]]:
        """Batches of runs, with their states (R, 1 + K, size) and errors (R, K, dx)."""
        weights, reach = self.weights(w), _DIVERGED * self.spread
        for runs in self.rows.runs(self.horizon, self.cuts, width + self.rows.x.shape[1]):
            path = runs.path(weights, self.features, self.window, reach)
            yield runs, path, (path[:, 1:, : len(reach)] - runs.measured) * runs.mask[..., None]

    def squares(self, w: Tensor, variances: Tensor) -> Tensor:
        """(H, dx) sums of squared errors, which grow only slowly in runs far over `variances`."""
        total = w.new_zeros(len(w), len(self.spread))
        for runs, _, errors in self.each(w):
            total.index_add_(0, runs.owner, self.tamed(runs, errors, variances)[0])
        return total

    def tamed(self, runs: Runs, errors: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """(R, dx) each run's pseudo-Huber loss, and its derivative in the run's sum of squares."""
        scale = _OUTLYING**2 * variances[runs.owner] * runs.mask.sum(1, keepdim=True)
        root = (1 + errors.square().sum(1) / scale).sqrt()
        return 2 * scale * (root - 1) / self.cuts, 1 / root / self.cuts

    def variances(self, squares: Tensor, typical: Tensor) -> Tensor:
        """(H, dx) each agent's mean squared error, with a run's worth of the `typical` one."""
        mean = (squares + self.horizon * typical) / (self.rows.count[:, None] + self.horizon)
        return mean + _QUIETEST * self.spread.square()

    def correlated(self, w: Tensor, variances: Tensor, group: Group) -> Tensor:
        """(dx,) how many errors are worth one independent one: `Σ ρ(lag)²`, over all lags."""
        power = w.new_zeros(2 * self.horizon, len(self.spread))
        for runs, _, errors in self.each(w):
            weight = self.tamed(runs, errors, variances)[1] / variances[runs.owner]
            scaled = errors * weight[:, None].sqrt()
            power += torch.fft.fft(scaled, len(power), 1).abs().square().sum(0)
        (power,) = fleet_sums(group, power)
        return (power.square().mean(0) / power.mean(0).square()).nan_to_num(1.0)

    def gauss_newton(
        self, w: Tensor, variances: Tensor, correlated: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`JᵀJ` (2, H, p, p) and `Jᵀe` (2, H, p), over each agent's earlier and later runs.

        They are for the cost `squares / (variances correlated)`.
        """
        (agents, p), dx, count = w.shape, len(self.spread), self.rows.count
        weights, sums = self.weights(w), w.new_zeros(2 * agents, p + 1, p + 1)
        middle = count.cumsum(0) - count / 2
        for runs, path, errors in self.each(w, dx * p + _WIDTH + p * p // self.horizon):
            z, slopes = self._linearised(weights[runs.owner], path[:, :-1], runs.u)
            direct = eye_like(self.spread)[:, :, None] * (z @ self.whitener.T)[:, :, None, None]
            # A run that has met its bound no longer answers the weights.
            held = (errors.abs() > 0.999 * _DIVERGED * self.spread).any(2).cumsum(1) > 0
            free = (runs.mask & ~held)[..., None, None]
            J, slopes = direct.flatten(3).mul_(free), slopes * free
            lags = 1 + self.window.measurements
            # From the oldest measurement to the newest, as the steps of J are.
            slopes = slopes[..., : lags * dx].unflatten(3, (lags, dx)).flip(3).flatten(3)
            for step in range(1, J.shape[1]):
                past = J[:, max(0, step - lags) : step].flatten(1, 2)
                J[:, step] += slopes[:, step, :, -past.shape[1] :] @ past
            weight = self.tamed(runs, errors, variances)[1] / (variances[runs.owner] * correlated)
            scale = weight[:, None, :, None].sqrt()
            table = torch.cat([J, errors[..., None]], 3).mul_(scale).flatten(1, 2)
            later = (runs.at[:, 0] + runs.at[:, -1]) / 2 >= middle[runs.owner]
            sums.index_add_(0, runs.owner + agents * later, table.mT @ table)
        sums = sums.unflatten(0, (2, agents))
        return sums[..., :p, :p], sums[..., :p, p]

    def damping(self, weight: Tensor) -> Tensor:
        """(H, p) about the curvature of one-step errors, so that a damped step keeps those."""
        return (self.rows.count[:, None] * weight).repeat_interleave(len(self.whitener), 1)

    def _linearised(self, weights: Tensor, states: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """ψ (R, K, n), and (R, K, dx, size) the derivative of each prediction in its state."""
        with torch.enable_grad():
            states = states.clone().requires_grad_()
            z = regressors(self.features, states, u)
            totals = (z @ weights.mT).sum((0, 1))
            slopes = [torch.autograd.grad(total, states, retain_graph=True)[0] for total in totals]
        return z.detach().nan_to_num(0.0, 0.0, 0.0), torch.stack(slopes, 2).nan_to_num(
            0.0, 0.0, 0.0
        )
