"""New agents' weights under a fleet's prior, from rows whose errors need not be white."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from .._base._limits import check_numbers
from ..data._form import history
from ..data._moments import Moments
from ..data._psi import evaluating, psi
from ..data._transitions import Transitions
from ..data._window import Window
from ._run_errors import RunErrors, quadratic, stages
from ._run_prior import RunPrior
from ._runs import Rows
from .bayes._algebra import appraise
from .bayes._family import Family
from .bayes._posterior import infer
from .bayes._whitening import modes_in, usable

_LAGS, _ROUNDS = 64, 3
_STEPS, _SETTLED, _CUTS = 25, 2e-3, 4  # for free runs
_WORTHS = (1, 1 / 2, 1 / 4)  # of a row, over which a choice among families is averaged


@torch.no_grad()
def adapt_steps(
    family: Family, data: Transitions | Moments, moments: Moments, features: nn.Module | None
) -> tuple[Tensor, Tensor]:
    """The posterior mean (H, dx, n), and its part in the family's span.

    Rows count for less, as far as their errors are correlated. That is judged under the fleet's
    mean first, since a head that has fitted a slow error hides it.
    """
    dx = len(family.noise)
    moments = usable(moments.newest(dx))
    if isinstance(data, Moments):
        return _posterior(family, moments)
    with evaluating(features):
        z = psi(features, data.x, data.u, data.mask)
    found, depth = _posterior(family, _scaled(moments, 0 * moments.count)), history(data)
    for _ in range(_ROUNDS):
        errors = data.x_next[..., :dx] - z @ found[0].mT
        found = _posterior(family, _scaled(moments, 1 / correlation_time(errors, depth)))
    return found


def correlation_time(errors: Tensor, depth: Tensor) -> Tensor:
    """(H,) `1 + 2 Σ ρ(lag)` of `errors` (H, T, dx), beyond chance, for the slowest state.

    `depth` (H, T) says how many rows lead up to each.
    """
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


def _scaled(moments: Moments, worth: Tensor) -> Moments:
    return replace(moments, gram=moments.gram * worth[:, None, None], count=moments.count * worth)


def _posterior(family: Family, moments: Moments) -> tuple[Tensor, Tensor]:
    """Of several families, the mean over all of them: few rows often favour the wrong one."""
    if not family.parts:
        posterior = infer(family, moments)
        return posterior.weights, posterior.shared
    total = []
    for worth in _WORTHS:
        sums = _scaled(moments, torch.full_like(moments.count, worth))
        evidence = [appraise(part, modes_in(part.coordinates, sums))[0] for part in family.parts]
        shares = sums.count.new_tensor([part.agents for part in family.parts])
        chances = (torch.stack(evidence) + shares.log()[:, None]).softmax(0)
        each = torch.stack([torch.stack(_posterior(part, sums)) for part in family.parts])
        total.append((chances[:, None, :, None, None] * each).sum(0))
    weights, shared = torch.stack(total).mean(0)
    return weights, shared


@torch.no_grad()
def adapt_runs(
    prior: RunPrior, rows: Rows, features: nn.Module | None, window: Window
) -> tuple[Tensor, Tensor]:
    """The likeliest weights (H, dx, n) given free runs, and their part in the span of Φ."""
    w = prior.mean.expand(rows.agents, -1)
    check_numbers("data", *w.shape, w.shape[1])
    with evaluating(features):
        for horizon in stages(prior.horizon):
            errors = RunErrors(rows, features, window, prior.whitener, prior.spread, horizon, _CUTS)
            w = _settled(prior, errors, w)
    return errors.weights(w), errors.weights(w @ prior.projector)


def _settled(prior: RunPrior, errors: RunErrors, w: Tensor) -> Tensor:
    """Levenberg-Marquardt steps from `w` (H, p), in which each agent has its own damping."""
    damping = torch.full_like(errors.rows.count, 0.01)
    variances = prior.spread.square().expand(len(w), -1)
    for _ in range(_STEPS):
        # A few quiet rows do not show that the model suits an agent better than most.
        variances = errors.variances(errors.squares(w, variances), prior.noise).maximum(prior.noise)
        weight = 1 / (variances * prior.correlated)
        halves = errors.gauss_newton(w, variances, prior.correlated)
        curvature, slope = (part.sum(0) for part in halves)
        precision = _widened(prior.precision, curvature, slope, w - prior.mean)
        damped = curvature + torch.diag_embed(damping[:, None] * errors.damping(weight))
        pull = slope + (precision @ (w - prior.mean)[..., None])[..., 0]
        step = torch.linalg.solve(damped + precision, pull)
        before, after = (
            (errors.squares(v, variances) * weight).sum(1) + quadratic(v - prior.mean, precision)
            for v in (w, w - step)
        )
        w = torch.where((after < before)[:, None], w - step, w)
        damping = torch.where(after < before, damping / 5, damping * 10)
        if ((step * pull).sum(1) <= _SETTLED * before).all():
            break
    return w


def _widened(precision: Tensor, curvature: Tensor, slope: Tensor, away: Tensor) -> Tensor:
    """(H, p, p) the prior's precision, lowered for an agent whose rows show it to be a stranger."""
    pull = (curvature @ away[..., None])[..., 0] - slope
    powers = torch.arange(9).to(pull)
    surprises = []
    for power in powers:
        matrix = curvature + precision / 10**power
        volume = torch.linalg.slogdet(matrix)[1] + len(precision) * (10**power).log()
        surprises.append(volume - (pull * torch.linalg.solve(matrix, pull)).sum(1) + 4 * power)
    return precision / 10 ** powers[torch.stack(surprises).argmin(0), None, None]
