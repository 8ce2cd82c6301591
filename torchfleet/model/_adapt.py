"""New agents' weights under a fleet's prior, from rows whose errors need not be white.

Rows are divided by the errors' integrated autocorrelation time.

- A few rows cannot show a slow error, so the divisor is at least the fleet's. `fit` doubles that
  while split-half cross-validation improves.
- `Moments` count in full. The fleet's divisor does not apply to scattered rows, which are a sample
  of a log.
- Ten rows often favour the wrong family. So families are averaged by their evidence, and over a row
  being worth 1, ½ or ¼. They are compared at one noise level, or rows at rest would choose the
  quietest.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from .._base._limits import check_numbers
from ..data._moments import Moments
from ..data._psi import evaluating
from ..data._transitions import Transitions
from ..data._window import Window
from ._averaging import posterior_mean, scaled
from ._correlation import Steps
from ._descent import DAMPING, SETTLED, descend
from ._run_errors import RunErrors, quadratic, stages
from ._run_prior import RunPrior
from ._runs import Rows
from .bayes._family import Family
from .bayes._whitening import usable

_ROUNDS = 3
_STEPS, _CUTS = 25, 4  # for free runs


@torch.no_grad()
def adapt_steps(
    family: Family, data: Transitions | Moments, features: nn.Module | None, usual: float
) -> tuple[Tensor, Tensor]:
    """The posterior mean (H, dx, n), and its part in the family's span.

    Rows count for less, as far as their errors are correlated: at least for the fleet's `usual`
    time, which a few rows cannot show. An agent's own time is judged under the fleet's mean
    first, since a head that has fitted a slow error hides it.
    """
    dx = len(family.noise)
    if isinstance(data, Moments):
        return posterior_mean(family, usable(data.newest(dx)), apart=True)
    steps = Steps.of(data, features, dx)
    moments, starts = steps.moments(data.mask), (steps.depth == 0).sum(1)
    share = starts / moments.count.clamp(min=1)  # of rows that begin a stretch, and count in full
    apart = share >= 1 / 2  # a sample of a log, in which rows only meet by chance
    most = torch.where(apart, 1, share + (1 - share) / usual)
    found = posterior_mean(family, scaled(moments, 0), apart)
    for _ in range(_ROUNDS):
        worth = most.minimum(1 / steps.correlation_time(found[0]))
        found = posterior_mean(family, scaled(moments, worth), apart)
    return found


@torch.no_grad()
def adapt_runs(
    prior: RunPrior, rows: Rows, features: nn.Module | None, window: Window, usual: float
) -> tuple[Tensor, Tensor]:
    """The likeliest weights (H, dx, n) given free runs, and their part in the span of Φ."""
    w = prior.mean.expand(rows.agents, -1)
    check_numbers("data", *w.shape, w.shape[1])
    # An error that outlasts a run is also in the next one.
    prior = replace(prior, correlated=prior.correlated.clamp(min=usual))
    with evaluating(features):
        for horizon in stages(prior.horizon):
            errors = RunErrors(rows, features, window, prior.whitener, prior.spread, horizon, _CUTS)
            variances = prior.spread.square().expand(len(w), -1)
            damping, moving = torch.full_like(rows.count, DAMPING), rows.count > 0
            for _ in range(_STEPS):
                if not moving.any():
                    break
                # A few quiet rows do not show that the model suits an agent better than most.
                squares = errors.squares(w, variances)
                variances = errors.variances(squares, prior.noise).maximum(prior.noise)
                w, damping, gained = _step(prior, errors, variances, w, damping, moving)
                moving &= gained >= SETTLED
    return errors.weights(w), errors.weights(w @ prior.projector)


def _step(
    prior: RunPrior,
    errors: RunErrors,
    variances: Tensor,
    w: Tensor,
    damping: Tensor,
    moving: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """`descend` from `w` (H, p), for the agents that are still `moving`."""
    weight = 1 / (variances * prior.correlated)
    curvature, slope = (half.sum(0) for half in errors.gauss_newton(w, variances, prior.correlated))
    precision = _widened(prior.precision, curvature, slope, w - prior.mean)
    pull = (slope + (precision @ (w - prior.mean)[..., None])[..., 0]) * moving[:, None]

    def step(damping: Tensor) -> Tensor:
        damped = curvature + torch.diag_embed(damping[:, None] * errors.damping(weight))
        return w - torch.linalg.solve(damped + precision, pull)

    def cost(w: Tensor) -> Tensor:
        return (errors.squares(w, variances) * weight).sum(1) + quadratic(w - prior.mean, precision)

    return descend(w, damping, step, cost)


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
