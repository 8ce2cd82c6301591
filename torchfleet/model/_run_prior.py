"""What a fit to free runs learns of a fleet: a Gaussian over its agents' weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base._group import Group, fleet_sum, fleet_sums
from .._base._linalg import eye_like, unit_diagonal

_EXACT = 1e-12  # of a column's energy: what is left below this is round-off


@dataclass(frozen=True, eq=False)
class RunPrior:
    """`W = w @ whitener`, where the p = dx n entries of w are `N(mean, precision⁻¹)`.

    Attributes:
        horizon: the steps of the runs.
        whitener: (n, n) from `whiten`.
        mean, precision: (p,) and (p, p).
        projector: (p, p) takes w to its part in the span of `phi`.
        spread: (dx,) each state's standard deviation.
        noise, correlated: (dx,) a typical agent's mean squared error, and for how many steps such
            an error lasts.
        phi, fingerprint: as for a `Family`.
    """

    horizon: int
    whitener: Tensor
    mean: Tensor
    precision: Tensor
    projector: Tensor
    spread: Tensor
    noise: Tensor
    correlated: Tensor
    phi: Tensor
    fingerprint: Tensor | None


def whiten(z: Tensor, arguments: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """(n, n) coordinates for the features z (N, n), and (n,) flags for the nonlinear ones.

    Features that are affine in the map's `arguments` (N, m) are made white. Each of the others
    loses what those explain, and is scaled to unit size.
    """
    table = torch.cat([arguments, torch.ones_like(z[:, :1]), z], 1)
    gram, rows = fleet_sums(group, table.T @ table, z.new_tensor(len(z)))
    unit, size = unit_diagonal(gram / rows)
    m = arguments.shape[1] + 1

    def less(columns: Tensor) -> Tensor:
        """(n, m + n) takes the table to what `columns` leave of each feature."""
        known, left = unit[columns][:, columns], eye_like(unit)[m:]
        known += _EXACT / 10 * eye_like(known)
        left[:, columns] -= torch.linalg.solve(known, unit[columns, m:]).T
        return left

    def energy(mix: Tensor) -> Tensor:
        return fleet_sum(group, (table @ (mix / size).T).square().sum(0)) / rows

    curved = energy(less(torch.arange(m, device=z.device))) > _EXACT
    linear = (~curved).nonzero()[:, 0]
    whitener = less(m + linear)
    whitener = (whitener / energy(whitener).clamp(min=_EXACT).sqrt()[:, None])[:, m:]
    values, vectors = torch.linalg.eigh(unit[m + linear][:, m + linear])
    # A direction that nobody excited has no size to divide by.
    values = torch.where(values > _EXACT / 10, values, 1)
    whitener[linear] = 0
    whitener[linear[:, None], linear] = (vectors * values.rsqrt()) @ vectors.T
    return whitener / size[m:], curved
