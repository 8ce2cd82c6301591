"""A fleet's ARX models under a prior that fades with the lag, whose scales the rows choose.

For agent h and entry i of the measurement, with the regressor z = [window; u]:

    x⁺ᵢ - xᵢ = (w̄ᵢ + δₕᵢ)ᵀ z + e,    e ~ N(0, σₕᵢ²)
    w̄ᵢⱼ ~ N(0, aᵢ,signal(j) · b_lag(j) · fading(j))      what the fleet has in common
    δₕᵢ ~ N(0, tₕ · diag(gᵢ)), in orthogonalised z       how an agent differs

The scales a, b, g, t and σ² maximise the marginal likelihood, by MacKay's fixed-point updates. Each
is drawn towards a first guess, so a lag that few rows say nothing of stays in doubt.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..._base._group import Group, fleet_sums
from ..._base._linalg import diagonal, eye_like, psd_root, symmetric, unit_diagonal
from ...data._window import Window
from ._posterior import Posterior
from ._whitening import robust_mean

# First guesses, with each signal in units of its typical step and each input of its size:
_VARIANCE = 0.1  # of the newest weights
_FADING = 0.5, 0.8  # of that, with each past measurement and each past input
_SPREAD = 0.2**2  # of an agent's weights, relative to the fleet's
_BELIEF = 0.5  # the weights that a guess is worth
_NOISE_ROWS = 5  # by which an agent's noise is drawn towards the fleet's
_QUIET = 0.01  # squared steps added to the errors, so that a few rows never fit exactly
_ROUNDS = 4
_NUMBERS_AT_ONCE = 2**20


class Regressor(NamedTuple):
    """What each of n columns is.

    Attributes:
        signal: (n,) the column of `[z; x⁺ - x]` whose size is its unit.
        lag: (n,) a label that the columns of one kind and age share.
        fading: (n,) the first guess of its weights' variance.
        order: (n,) the columns, from the newest to the oldest.
    """

    signal: Tensor
    lag: Tensor
    fading: Tensor
    order: Tensor


def regressor(window: Window, dx: int, du: int, n: int) -> Regressor:
    """For `z = [window; u; any further features]`, n in all."""
    size = window.size(dx, du)
    x, u = range(n, n + dx), range(size, size + du)
    (of_x, of_u), (a, b, c) = _FADING, window
    blocks = [(x, of_x ** max(0, k - 1), k and 2 + b + c + k) for k in range(a + 1)]
    blocks += [(u, of_u**k, 2 + k) for k in range(1, b + 1)]
    blocks += [(both, 1.0, 3 + b + k) for k in range(c) for both in (x, u)]
    blocks += [(u, 1.0, 1), (range(size + du, n), 1.0, 2)]
    columns = [(j, i, *rest) for i, (signals, *rest) in enumerate(blocks) for j in signals]
    signal, lag, fading, age = torch.tensor(columns, dtype=torch.float64).T
    return Regressor(signal.long(), lag.long(), _VARIANCE * fading, age.argsort(stable=True))


class Common(NamedTuple):
    """What is known of w̄, for one fleet (F = 1) or for each of F agents that learn alone.

    Attributes:
        white: (F, n, n) takes z to orthogonal columns of unit size, which the rest is for.
        step: (F, dx) the typical step, in units of which it is.
        mean, covariance: (F, dx, n) and (F, dx, n, n).
        spread: (F, dx, n) g.
        noise, correlation: (F, dx) and (F, dx, dx) of a typical agent's errors.
    """

    white: Tensor
    step: Tensor
    mean: Tensor
    covariance: Tensor
    spread: Tensor
    noise: Tensor
    correlation: Tensor


@dataclass(frozen=True, eq=False)
class ARXPosterior(Posterior):
    """Row i of the error is `entries[:, i] @ (outputs @ Ξ)[i] @ inputs`, for a standard normal Ξ.

    So `entries` is (H, dx, n, n), and `outputs` (H, dx, dx) is a factor of the noise's correlation.
    """

    def uncertainty(self, metric: Tensor) -> Tensor:
        roots, metric = self.entries, metric * (self.outputs @ self.outputs.mT)
        mixed = (metric @ roots.flatten(2)).view_as(roots)
        return self.inputs.mT @ (roots @ mixed.mT).sum(1) @ self.inputs

    def errors(self, normals: Tensor, right: Tensor) -> Tensor:
        agents, dx, n, _ = self.entries.shape
        normals = normals.view(len(normals), dx, n).transpose(0, 1).flatten(1)
        normals = (self.outputs @ normals).view(agents, dx, -1, n)
        return (normals @ self.entries.mT @ (self.inputs @ right)[:, None]).transpose(1, 2)


def fit_alone(gram: Tensor, count: Tensor, columns: Regressor) -> Posterior:
    """Each agent's own model, from sums (H, n + dx, n + dx) of `[z; x⁺ - x]` over `count` rows."""
    common = _pooled(gram, count, columns)[0]
    sums = _whitened(gram, common)
    correlation = _correlation(_scatter(sums, common.mean), count, common.correlation)
    own = common.mean, common.covariance, common.noise, correlation
    return _posterior(common, *own, count, torch.zeros_like(count))


def fit_fleet(gram: Tensor, count: Tensor, columns: Regressor, group: Group) -> Common:
    """The same for agents that share. `infer_agents` then gives their posteriors."""
    typical, rows = robust_mean(gram / count.clamp(min=1)[:, None, None], count, 3, group)
    common, precision = _pooled(rows * typical[None], rows[None], columns)

    effects = common.mean.square() + diagonal(common.covariance)
    common, share = common._replace(spread=_SPREAD * effects), _SPREAD + 0 * common.noise[..., None]
    agents = [_Agents(common, *part) for part in _in_parts(gram, count, common)]
    least = _QUIET**2 * common.noise  # agents whose readings never change would draw it to zero
    for _ in range(_ROUNDS):
        sums = zip(*(part.condition(common) for part in agents), strict=True)
        information, pull = fleet_sums(group, *map(sum, sums))  # type: ignore[arg-type]
        covariance = _inverse(precision + information)
        common = common._replace(covariance=covariance, mean=(covariance @ pull)[..., 0])
        sums = zip(*(part.update(common) for part in agents), strict=True)
        seen, free, logs, rows, errors, fleet = fleet_sums(group, *map(sum, sums))  # type: ignore[arg-type]
        # The mean has taken up one agent's worth of each difference.
        free = free * (1 - 1 / fleet.clamp(min=1))
        share = ((seen / effects).sum(2, True) + 2 * _SPREAD) / (free.sum(2, True) + 2)
        # The logarithm of a variance from k rows is too low by about 1 / k.
        noise = (logs / rows + (fleet / rows).clamp(max=1)).exp().where(rows > 0, common.noise)
        correlation = _correlation(errors, rows.amax(1), eye_like(errors))
        spread = (seen + 3 * share * effects) / (free + 3)
        common = common._replace(spread=spread, noise=noise.maximum(least), correlation=correlation)
    return common


def infer_agents(common: Common, gram: Tensor, count: Tensor) -> Posterior:
    """The posteriors of some of the agents that `common` was fitted to."""
    posteriors = []
    for part in _in_parts(gram, count, common):
        agents = _Agents(common, *part)
        for _ in range(3):
            agents.condition(common)
            agents.update(common)
        posteriors.append(agents.posterior(common))
    return Posterior.join(posteriors)


def _pooled(gram: Tensor, count: Tensor, columns: Regressor) -> tuple[Common, Tensor]:
    """One model for each of the F sums, and (F, dx, n, n) the precision of its prior."""
    n, rows = len(columns.lag), count.clamp(min=1)[:, None]
    signal, lag, fading, order = (part.to(gram.device) for part in columns)
    size = (diagonal(gram) / rows).sqrt()
    size = torch.cat([size[:, :n], size[:, n:].maximum(1e-9 * size[:, : size.shape[1] - n])], 1)
    size = size.where(size > 0, 1)
    size = torch.cat([size[:, signal], size[:, n:]], 1)
    gram = gram / size[:, None] / size[..., None]
    zz, yz, yy = gram[:, None, :n, :n], gram[:, n:, :n], diagonal(gram)[:, n:]

    signals, lags = (one_hot(c.unique(return_inverse=True)[1]).to(gram) for c in (signal, lag))
    by_signal, by_lag, noise = torch.ones_like(yz), torch.ones_like(yz[:, :1]), 0 * yy + 0.3
    for _ in range(_ROUNDS + 2):
        variance = fading * by_signal * by_lag
        covariance = _inverse(zz / noise[..., None, None] + (1 / variance).diag_embed())
        w = (covariance @ yz[..., None])[..., 0] / noise[..., None]
        seen, free = w.square() / fading, (1 - diagonal(covariance) / variance).clamp(min=0)
        errors = (yy + ((w @ zz[:, 0] - 2 * yz) * w).sum(2)).clamp(min=0)
        noise = (errors + _QUIET) / ((rows - free.sum(2)).clamp(min=0) + _QUIET)
        by_signal = ((seen / by_lag) @ signals + _BELIEF) / (free @ signals + _BELIEF) @ signals.T
        seen, free = (seen / by_signal).sum(1, True), free.sum(1, True)
        by_lag = (seen @ lags + _BELIEF) / (free @ lags + _BELIEF) @ lags.T

    # Each column is what the newer ones leave of it, so a weight's size is that of its effect.
    typical = zz[:, 0] + (noise[..., None] / variance).amin(1).diag_embed()
    factor = _factor(typical[:, order[:, None], order] / rows[..., None])
    white = torch.linalg.solve_triangular(factor, eye_like(factor), upper=False)
    white, factor = white[..., order.argsort()], factor[:, None, order.argsort()]
    precision = white[:, None] / variance[:, :, None] @ white[:, None].mT
    mean, covariance = (w @ factor[:, 0]), factor.mT @ covariance @ factor
    white, independent = white / size[:, None, :n], torch.ones_like(noise).diag_embed()
    return Common(white, size[:, n:], mean, covariance, 0 * mean, noise, independent), precision


class _Agents:
    """Some agents' differences δ from the mean, and their own scales t and σ²."""

    def __init__(self, common: Common, gram: Tensor, count: Tensor) -> None:
        self.sums, self.count, self.oddness = _whitened(gram, common), count, 1 + 0 * count
        moved = diagonal(self.sums)[:, -common.noise.shape[1] :] / count.clamp(min=1)[:, None]
        self.noise = common.noise * moved.clamp(min=1)

    def condition(self, common: Common) -> tuple[Tensor, Tensor]:
        """Integrate δ out. Returns what the rows then say of w̄: a precision, and a pull."""
        n = common.mean.shape[2]
        self.scale = scale = (self.oddness[:, None, None] * common.spread).sqrt()[..., None]
        weight = scale / self.noise[..., None, None]
        information = self.sums[:, None, :n, :n] * weight * scale.mT
        self.doubt = _inverse(information + eye_like(information))  # of δ / scale
        self.own = self.doubt @ (self.sums[:, n:, :n, None] * weight)
        information = (eye_like(information) - self.doubt) / scale / scale.mT
        return _total(information), _total(self.own / scale)

    def update(self, common: Common) -> tuple[Tensor, ...]:
        """Refit t and σ². Returns sums from which to refit the fleet's scales."""
        mean, present = common.mean[..., None] / self.scale, (self.count > 0).to(self.count)
        white = self.own + self.doubt @ mean
        self.weights, seen = (white * self.scale)[..., 0], (white - mean)[..., 0].square()
        free = 1 - diagonal(self.doubt)
        self.scatter = _scatter(self.sums, self.weights)
        rows = (self.count[:, None] - free.sum(2)).clamp(min=0)
        errors = diagonal(self.scatter).clamp(min=0) + _QUIET * common.noise
        logs = rows * (errors / rows.clamp(min=1)).minimum(100 * common.noise).log()
        self.noise = (errors + _NOISE_ROWS * common.noise) / (rows + _NOISE_ROWS)
        unit = self.scatter / (self.noise[:, None] * self.noise[..., None]).sqrt()
        oddness = (self.oddness * seen.sum((1, 2)) + 4) / (free.sum((1, 2)) + 4)
        self.oddness, seen = oddness.clamp(min=1), seen * common.spread
        seen = seen * (self.scale[..., 0].square() / common.spread / self.oddness[:, None, None])
        return *map(_total, (seen, free, logs, rows, unit)), present.sum()

    def posterior(self, common: Common) -> Posterior:
        scale = self.scale
        kept = self.doubt * scale / scale.mT  # the share of w̄'s error that own rows leave
        covariance = self.doubt * scale * scale.mT + kept @ common.covariance @ kept.mT
        correlation = _correlation(self.scatter, self.count, common.correlation)
        own = self.weights, covariance, self.noise, correlation
        return _posterior(common, *own, self.count, self.oddness)


def _posterior(
    common: Common,
    weights: Tensor,
    covariance: Tensor,
    noise: Tensor,
    correlation: Tensor,
    count: Tensor,
    oddness: Tensor,
) -> Posterior:
    (agents, dx, n), step = weights.shape, common.step[..., None]
    weights, deviation = step * weights @ common.white, step * noise.sqrt()[..., None]
    weights = weights + eye_like(weights)[:dx]
    return ARXPosterior(
        weights=weights,
        shared=weights,
        noise=deviation * correlation * deviation.mT,
        stray=oddness > 25,
        informed=count > 0,
        heads=weights.new_zeros(agents, 0, dx, n),
        entries=_factor(covariance) * step[..., None],
        directions=eye_like(weights).expand(agents, n, n),
        inputs=common.white.expand(agents, n, n),
        outputs=_factor(correlation),
    )


def _total(values: Tensor) -> Tensor:
    """Over the agents, of whom one that has diverged must not spoil the others."""
    return values.nan_to_num(0.0, 0.0, 0.0).sum(0, True)


def _in_parts(gram: Tensor, count: Tensor, common: Common) -> list[tuple[Tensor, Tensor]]:
    size = 1 + _NUMBERS_AT_ONCE // common.covariance.numel()
    return list(zip(gram.split(size), count.split(size), strict=True))


def _whitened(gram: Tensor, common: Common) -> Tensor:
    n = common.white.shape[1]
    change = gram.new_zeros(len(common.white), *gram.shape[1:])
    change[:, :n, :n], change[:, n:, n:] = common.white, (1 / common.step).diag_embed()
    sums = symmetric(change @ gram @ change.mT)
    # Round-off follows the raw columns, which may be far larger than what is left of them.
    diagonal(sums).add_(1e-14 * (change.square() @ diagonal(gram)[..., None])[..., 0])
    # Sums about a far mean have lost more than that. A quiet agent would magnify a negative part.
    broken = (torch.linalg.cholesky_ex(sums).info != 0) & sums.isfinite().all((1, 2))
    root = psd_root(sums[broken])
    return sums.index_put((broken,), root @ root.mT)


def _scatter(sums: Tensor, weights: Tensor) -> Tensor:
    """(H, dx, dx) of the errors that the `weights` leave."""
    errors = torch.cat([-weights, torch.ones_like(weights[..., 0]).diag_embed()], 2)
    return errors @ sums @ errors.mT


def _correlation(scatter: Tensor, count: Tensor, usual: Tensor) -> Tensor:
    """That of the `scatter` of `count` rows, drawn towards the `usual` one."""
    dx = scatter.shape[1]
    values, vectors = torch.linalg.eigh(unit_diagonal(scatter.nan_to_num(0.0, 0.0, 0.0))[0])
    own = (vectors * values.clamp(0, dx)[:, None]) @ vectors.mT * count[:, None, None]
    return unit_diagonal(own + dx * usual)[0]


def _factor(matrix: Tensor) -> Tensor:
    """Cholesky's, with a ridge that keeps it from failing by round-off."""
    return torch.linalg.cholesky_ex(matrix + (1e-12 * diagonal(matrix)).diag_embed()).L


def _inverse(matrix: Tensor) -> Tensor:
    root = torch.linalg.solve_triangular(_factor(matrix), eye_like(matrix), upper=False)
    return root.mT @ root
