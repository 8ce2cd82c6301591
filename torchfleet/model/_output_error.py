"""Fit free runs (the output-error method) by Levenberg-Marquardt, as a mixed-effects model.

Each agent's weights are `w ~ N(mean, Σ)`, and the fit lowers

    Σ huber(errors)² / (noise · correlated) + Σ (w - mean)ᵀ Σ⁻¹ (w - mean) + ridge ‖nonlinear mean‖²

Between steps the noise, Σ (a few directions and an even rest) and the ridge (by MacKay's
evidence rule) are fitted again. The fit starts from one linear model for all, on runs of one step.
They grow in stages while the ridge falls, so it stays among models that do not diverge.

- Each row is in two to eight unevenly spaced runs, none across a gap. Even spacing can lock to one
  phase of a periodic input.
- Free-run errors are slow, hence `correlated`; and a few runs would dominate, hence Huber's loss.
- Σ is fitted by EM and shrunk by split-half cross-validation, as heads overfit a wrong model.
- The ridge ends at one to three times MacKay's estimate.
- A trainable map is too large for Gauss-Newton. It starts from its one-step fit, and then takes
  turns of L-BFGS with early stopping.

`adapt` takes the same steps under the fitted prior, widened for an outlier, with `correlated` at
least the fleet's.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._base._group import Group, fleet_sum, gather, is_first
from .._base._limits import check_numbers
from .._base._linalg import diagonal, eye_like, symmetric, unit_diagonal
from .._base._progress import progress
from ..data._psi import evaluating, fingerprint, is_trainable, psi
from ..data._window import Window
from ._basis import fixed_signs, thin_qr, vec
from ._descent import DAMPING, SETTLED, descend
from ._map_training import train_on_runs
from ._run_errors import RunErrors, quadratic, stages
from ._run_prior import RunPrior, whiten
from ._runs import Rows
from .bayes._fitter import MAX_FOUND_RANK

_EARLY, _LATE = 4, 25  # the most steps in an early stage, and in the last
_TURNS = 3  # of training a map, and settling again
_PREDICTIONS, _CUTS = 8000, (2, 8)  # few rows are cut into runs more often, to give so many
_SHRINKS = 4  # of Σ in one step, each to a quarter
_WARY = 3  # independent errors in a run when the ridge is judged, and the most that this raises it
_ALIKE = 0.01  # the least variance among agents, over that of one agent's own fit
_JITTER = 1e-12


def _root(matrix: Tensor) -> Tensor:
    """A factor of a matrix that round-off may have left singular."""
    unit, size = unit_diagonal(matrix)
    values, vectors = torch.linalg.eigh(unit)
    return size[:, None] * vectors * values.clamp(min=_JITTER).sqrt()


class _Fit:
    """The fleet's weights `w` (H, p), and all that is fitted along with them."""

    def __init__(
        self, errors: RunErrors, mean: Tensor, curved: Tensor, rank: int | None, group: Group
    ) -> None:
        self.errors, self.mean, self.rank, self.group = errors, mean, rank, group
        self.w, self.origin = mean.expand(errors.rows.agents, -1), mean
        self.present = (errors.rows.count > 0).to(mean)[:, None]
        self.agents = int(self.sum(self.present))
        # Which entries of w each state's ridge holds back.
        self.curved = torch.kron(eye_like(errors.spread), curved[None].to(mean))
        self.ridge = self.first_ridge = 1e5 * curved.sum() / errors.spread.square()
        self.damping = mean.new_full((1,), DAMPING)

    def sum(self, values: Tensor) -> Tensor:
        return fleet_sum(self.group, values.sum(0))

    def settle(self, horizon: int, steps: int) -> None:
        """Take up to so many `steps` on runs of `horizon`."""
        errors = self.errors = replace(self.errors, horizon=horizon)
        self.variances = errors.spread.square().expand(len(self.w), -1)
        for _ in range(2):
            self._refit_noise()
        for done in range(steps):
            self._refit_noise()
            self.correlated = errors.correlated(self.w, self.variances, self.group)
            halves = errors.gauss_newton(self.w, self.variances, self.correlated)
            curvature, slope = (part.sum(0) for part in halves)
            self._refit_spread(curvature, anew=horizon == 1 and not done)
            self._validate_spread(*halves)
            falling = self._refit_ridge(curvature)
            if self._step(curvature, slope) < SETTLED and done >= 3 and not falling:
                break

    def _refit_noise(self) -> None:
        squares = self.errors.squares(self.w, self.variances)
        self.noise = self.sum(squares) / self.sum(self.errors.rows.count)
        self.variances = self.errors.variances(squares, self.noise)

    def _refit_spread(self, curvature: Tensor, anew: bool) -> None:
        """An EM step on Σ."""
        agents, p, sizes = self.agents, len(self.mean), diagonal(curvature).sum(1)
        # A run on the edge of diverging has slopes that would drown all others.
        usual = (self.sum(torch.where(sizes > 0, sizes, 1).log()) / agents).exp()
        total = self.sum(curvature / (sizes / usual).clamp(min=1)[:, None, None])
        self.jitter = _JITTER * self.sum(self.errors.damping(self.weight))
        # Times this, a typical agent's own fit has errors of unit variance.
        self.root = root = _root((total + self.penalty.diag()) / agents)
        away = (self.w - self.mean) * self.present
        second = fleet_sum(self.group, away.T @ away)
        if not anew:
            second += self.sum(self._covariances(curvature) * self.present[..., None])
        values, self.axes = torch.linalg.eigh(root.T @ second @ root / agents)
        rest = p - max(0, min(self.rank or MAX_FOUND_RANK, agents - 2, p))
        values[:rest] = values[:rest].mean()
        # EM is slow to leave a small variance, so it starts from a fair one.
        self._set_spread(values.clamp(min=float(anew and agents > 1)))

    def _set_spread(self, values: Tensor) -> None:
        self.spread = values.clamp(min=_ALIKE)
        scaled = self.root @ self.axes / self.spread.sqrt()
        self.precision = scaled @ scaled.T

    def _validate_spread(self, curvature: Tensor, slope: Tensor) -> None:
        """Shrink Σ while a head that is fitted to one half of a log predicts the other better.

        Under a model of the wrong form, heads would otherwise learn what does not last.
        """
        pull = curvature @ (self.w - self.mean)[..., None] - slope[..., None]

        def missed() -> Tensor:
            heads = torch.linalg.solve(curvature + self.precision, pull).flip(0)
            return self.sum((heads * (curvature @ heads - 2 * pull)).sum((0, 2, 3)))

        before = missed()
        for _ in range(_SHRINKS):
            spread = self.spread
            self._set_spread(spread / 4)
            if not (after := missed()) < before:
                return self._set_spread(spread)
            before = after

    def _refit_ridge(self, curvature: Tensor) -> bool:
        """Returns whether it is still falling."""
        follows = self.sum(self._covariances(curvature) @ curvature)
        self.information = symmetric(self.precision @ follows)  # on the mean
        variances = torch.linalg.inv(self.information + self.penalty.diag()).diagonal()
        used = 1 - self.penalty * variances
        # What a fit leaves is whiter than what its nonlinear features were fitted to.
        wary = (self.errors.horizon / _WARY / self.correlated).clamp(1, _WARY)
        likeliest = wary * (self.curved @ used) / (self.curved @ self.mean.square() + 1e-300)
        falling = bool((likeliest < self.ridge / 1.5)[self.ridge > 0].any())
        self.ridge = likeliest.clamp(self.ridge / 3, self.ridge * 3).minimum(self.first_ridge)
        return falling

    @property
    def penalty(self) -> Tensor:
        """(p,) the precision of the mean's own prior, around where it started."""
        return self.jitter + self.ridge @ self.curved

    def _covariances(self, curvature: Tensor) -> Tensor:
        """(H, p, p) of each agent's weights, given the mean."""
        return torch.linalg.inv(curvature + self.precision)

    @property
    def weight(self) -> Tensor:
        """(H, dx) of a squared error."""
        return 1 / (self.variances * self.correlated)

    def _cost(self, w: Tensor, mean: Tensor) -> Tensor:
        misfit = (self.errors.squares(w, self.variances) * self.weight).sum(1)
        each = misfit + quadratic(w - mean, self.precision)
        return self.sum(each) + self.penalty @ (mean - self.origin).square()

    def _step(self, curvature: Tensor, slope: Tensor) -> float:
        """Move the mean and all agents together. Returns the share of the cost that is gained."""
        away, metric = (self.w - self.mean)[..., None], self.errors.damping(self.weight)

        def step(damping: Tensor) -> Tensor:
            damped = curvature + torch.diag_embed(damping * metric)
            covariances = self._covariances(damped)
            pull = covariances @ (damped @ away - slope[..., None])
            follows = covariances @ damped  # how far an agent stays behind when the mean moves
            shift = torch.linalg.solve(
                self.precision @ self.sum(follows) + self.penalty.diag(),
                self.precision @ self.sum(pull[..., 0]) - self.penalty * (self.mean - self.origin),
            )
            mean = self.mean + shift
            return torch.cat([mean[None], mean + pull[..., 0] - follows @ shift])[None]

        start = torch.cat([self.mean[None], self.w])[None]
        (point,), self.damping, gained = descend(
            start, self.damping, step, lambda point: self._cost(point[0, 1:], point[0, 0])[None]
        )
        self.mean, self.w = point[0], point[1:]
        return float(gained)

    def train_map(self) -> bool:
        """Move the map's parameters, and with them the mean. Returns whether that helped."""
        total = float(self._cost(self.w, self.mean)) + 1e-300
        unit = torch.linalg.inv(_root(self.information + self.penalty.diag())) * total**0.5
        costs = self.variances, self.weight / total, self.penalty / total
        shift = train_on_runs(
            self.errors, self.w, self.mean - self.origin, unit, *costs, self.group
        )
        self.w, self.mean = self.w + shift, self.mean + shift
        return bool(shift.any())

    def prior(self) -> RunPrior:
        """With Φ spanning the main directions of the weights' second moment."""
        errors, root = self.errors, self.root
        size, du = errors.rows.x.shape[1], errors.rows.u.shape[1]
        spread = torch.cat([root.T @ self.mean[:, None], self.axes * self.spread.sqrt()], 1)
        edge = (1 + (len(root) / self.agents) ** 0.5) ** 2  # of chance, by Marchenko and Pastur
        rank = self.rank or 1 + int((1 + self.spread > edge * (1 + self.spread[0])).sum())
        main = torch.linalg.svd(spread, full_matrices=False).U[:, :rank]
        columns = torch.linalg.solve(root.T, main)
        phi = thin_qr(vec(errors.weights(columns.T)).T)[0]
        return RunPrior(
            errors.horizon,
            errors.whitener,
            self.mean,
            self.precision,
            root @ main @ columns.T,
            errors.spread,
            self.noise,
            self.correlated,
            phi * fixed_signs(phi),
            fingerprint(errors.features, size, du),
        )


@torch.no_grad()
def fit_runs(
    rows: Rows,
    features: nn.Module | None,
    window: Window,
    rank: int | None,
    horizon: int,
    group: Group,
) -> tuple[RunPrior, Tensor, Tensor]:
    """The prior, each agent's weights (H, dx, n), and their part in the span of Φ."""
    count, longest = fleet_sum(group, rows.count.sum()), pad(rows.depth + 1, (0, 1)).amax(0, True)
    horizon = min(horizon, int((longest if group is None else gather(group, longest)).max()))
    centre = fleet_sum(group, rows.measured.sum(0)) / count
    spread = (fleet_sum(group, (rows.measured - centre).square().sum(0)) / count).sqrt()
    spread = torch.where(spread > 1e-12 * centre.abs(), spread, 1)
    cuts = int((_PREDICTIONS / count).clamp(*_CUTS))
    with evaluating(features):
        z = psi(features, rows.x[None], rows.u[None])[0]
        check_numbers("horizon", rows.agents, *[len(spread) * z.shape[1]] * 2)
        whitener, curved = whiten(z, torch.cat([rows.x, rows.u], 1), group)
        errors = RunErrors(rows, features, window, whitener, spread, horizon, cuts)
        # What the rows leave open, such as the motion of a constant state, stays at no change.
        still = torch.eye(len(spread), z.shape[1]).to(z)
        still *= not fleet_sum(group, (z @ still.T != rows.x[:, : len(spread)]).sum())
        change = fleet_sum(group, (rows.measured - z @ still.T).T @ (z @ whitener.T)) / count
        linear = (torch.linalg.solve(whitener, still, left=False) + change) * ~curved
        fit = _Fit(errors, linear.flatten(), curved, rank, group)
        for steps in progress(stages(horizon), is_first(group), desc="Free runs", leave=False):
            fit.settle(steps, _LATE if steps == horizon else _EARLY)
        for _ in range(_TURNS if is_trainable(features) else 0):
            if not fit.train_map():
                break
            fit.settle(horizon, _LATE)
    prior = fit.prior()
    return prior, errors.weights(fit.w), errors.weights(fit.w @ prior.projector)
