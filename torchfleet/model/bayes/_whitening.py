"""Coordinates in which the fleet's features and noise are white, whatever their units."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base._group import Group, fleet_sum, fleet_sums
from ..._base._linalg import diagonal, eye_like, unit_diagonal
from ...data._moments import Moments
from ...data._psi import begins_with_state
from ._fading import fading_features

_QUIETEST = 1e-11  # the variance given to a state without noise, as a share of its signal
_BINS = 100
_ROUND_OFF = 1e-13  # of a difference of moments, relative to them


@dataclass(frozen=True, eq=False)
class Coordinates:
    """`W = outputs @ W̃ @ features`, where W̃ maps white features to white outputs.

    Attributes:
        features: (n, n) whitens ψ.
        outputs: (dx, dx) lower triangular, a factor of the typical noise covariance.
        signal: (dx,) the mean square of what `centre` leaves of each white output, which bounds
            how far from it that row of W̃ can be.
        floor: (dx,) the least noise variance of each state, in the plant's units.
        centre: (dx, n) the W that is expected before any data; None for zero.
        scales: (n,) for a window, the size of each white feature; None where all are 1.
    """

    features: Tensor
    outputs: Tensor
    signal: Tensor
    floor: Tensor
    centre: Tensor | None = None
    scales: Tensor | None = None

    @property
    def origin(self) -> Tensor:
        """(dx, n, 1): `centre`, as a white basis."""
        if self.centre is None:
            return self.signal.new_zeros(len(self.signal), len(self.features), 1)
        return self.white(self.centre)[..., None]

    def raw(self, white: Tensor) -> Tensor:
        return self.outputs @ white @ self.features

    def white(self, raw: Tensor) -> Tensor:
        rows = torch.linalg.solve_triangular(self.outputs, raw, upper=False)
        return rows @ torch.linalg.inv(self.features)


@dataclass(frozen=True, eq=False)
class Modes:
    """Each agent's own least squares, along the eigenvectors of its white `Σ ψψᵀ`.

    Along them the coefficients have independent errors, of variance noise / excitation.

    Attributes:
        directions: (H, n, n) the eigenvectors, as columns.
        excitation: (H, 1, n) the eigenvalues; 0 where the data say nothing.
        coefficients: (H, dx, n) the least-squares W̃, times `directions`.
        scatter: (H, dx, dx) the sum of the white residuals' outer products.
        freedom: (H,) the degrees of freedom in `scatter`.
    """

    directions: Tensor
    excitation: Tensor
    coefficients: Tensor
    scatter: Tensor
    freedom: Tensor

    @property
    def informed(self) -> Tensor:
        """(H,) the agents whose rows say anything."""
        return (self.excitation > 0).any(2)[:, 0]

    def __getitem__(self, agents: Tensor | slice) -> "Modes":
        return Modes(*(value[agents] for value in vars(self).values()))


def usable(moments: Moments) -> Moments:
    """Without the rows of any agent that diverged so far that its sums are about to overflow."""
    sound = moments.gram.abs().amax((1, 2)) < 1e100
    return moments if sound.all() else moments.only(sound)


def whiten(
    moments: Moments, group: Group, order: Tensor | None = None
) -> tuple[Coordinates, Modes]:
    """The fleet's coordinates, and each agent's modes in them. `order` is for `fading_features`."""
    dx = moments.state_dim
    means = moments.gram / moments.count.clamp(min=1)[:, None, None]
    # The powers of a feature spread far more widely among healthy agents than the feature does.
    typical = robust_mean(means, moments.count.clamp(max=1), 3 if moments.plain else 7, group)[0]
    unit, size = unit_diagonal(typical[:-dx, :-dx])
    values, vectors = torch.linalg.eigh(unit)
    # A direction that nobody excited keeps the scale of its features: it has no size to divide by.
    values = torch.where(values > _ROUND_OFF * len(values), values, 1)
    features = (vectors * values.rsqrt()) @ vectors.T / size

    centre = _no_change(moments)
    change = torch.cat([-centre, eye_like(centre[:, :dx])], 1)
    scales = None
    if order is not None:
        features, scales = fading_features(
            typical, change, fleet_sum(group, moments.count.sum()), order
        )
    modes = _least_squares(moments, features)
    energy = change @ typical @ change.T
    noise, freedom = robust_mean(
        modes.scatter / modes.freedom.clamp(min=1)[:, None, None], modes.freedom, 3, group
    )
    level = unit_diagonal(typical[-dx:, -dx:])[1].square()
    if freedom < 1:  # no agent has rows to spare, so the learner must find the noise
        noise = torch.diag(energy.diagonal().clamp(min=0) / 10)
    # A correlation that chance explains would only blur which entries of W vary among agents.
    linked = (unit_diagonal(noise)[0].square() * freedom > 12).sum(1) > 1
    noise = noise * _outer(linked).logical_or(eye_like(noise))
    noise = noise.lerp(torch.diag(noise.diagonal()), dx / (dx + freedom))
    noise = noise * ((freedom + 2) / freedom.clamp(min=1)) + torch.diag(_QUIETEST * level)
    outputs = torch.linalg.cholesky(noise)
    inverse = _inverse(outputs)
    signal = (inverse @ energy @ inverse.T).diagonal().clamp(min=1)
    coordinates = Coordinates(features, outputs, signal, _QUIETEST * level, centre, scales)
    return coordinates, _white_outputs(modes, coordinates)


def _no_change(moments: Moments) -> Tensor:
    """(dx, n): the W for `x⁺ = x` if ψ begins with x, and otherwise zero."""
    dx, n = moments.yz.shape[1:]
    mark = moments.fingerprint
    if n < dx or not (mark is None or begins_with_state(mark, dx)):
        return moments.gram.new_zeros(dx, n)
    return eye_like(moments.zz)[:dx]


def modes_in(coordinates: Coordinates, moments: Moments) -> Modes:
    return _white_outputs(_least_squares(moments, coordinates.features), coordinates)


def _inverse(triangle: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(triangle, eye_like(triangle), upper=False)


def _least_squares(moments: Moments, features: Tensor) -> Modes:
    excitation, directions = torch.linalg.eigh(features @ moments.zz @ features.T)
    directions = directions.contiguous()
    rotation = features.T @ directions
    # Round-off in each eigenvalue follows the raw features that its direction is made of.
    raw = (rotation.square() * diagonal(moments.zz)[:, :, None]).sum(1)
    excited = excitation > _ROUND_OFF * torch.maximum(raw, excitation[:, -1:])
    excitation = (excitation * excited)[:, None]
    cross = moments.yz @ rotation
    coefficients = torch.where(excited[:, None], cross / excitation, 0)
    scatter = moments.yy - coefficients @ cross.mT
    least = _ROUND_OFF * diagonal(moments.yy)
    freedom = (moments.count - excited.sum(1)).clamp(min=0)
    values, vectors = torch.linalg.eigh(scatter / _outer(unit_diagonal(moments.yy)[1]))
    vectors = vectors * unit_diagonal(moments.yy)[1][:, :, None]
    scatter = (vectors * values.clamp(min=0)[:, None]) @ vectors.mT + torch.diag_embed(least)
    return Modes(
        directions, excitation, coefficients, scatter * (freedom > 0)[:, None, None], freedom
    )


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., :, None] * vectors[..., None, :]


def _white_outputs(modes: Modes, coordinates: Coordinates) -> Modes:
    inverse = _inverse(coordinates.outputs)
    scatter = modes.scatter + modes.freedom[:, None, None] * coordinates.floor.diag()
    coefficients, scatter = inverse @ modes.coefficients, inverse @ scatter @ inverse.T
    return Modes(modes.directions, modes.excitation, coefficients, scatter, modes.freedom)


def robust_mean(
    covariances: Tensor, weight: Tensor, slack: float, group: Group
) -> tuple[Tensor, Tensor]:
    """A weighted mean of (H, k, k) that a few wild agents cannot move, and the total weight.

    Each agent is scaled down until none of its variances is more than about `exp(slack)` times the
    fleet's 85th percentile. That comes from a histogram, because only sums may cross processes.
    """
    variances = diagonal(covariances)
    present = ((variances > 0) & (weight[:, None] > 0)).to(variances)
    logs = torch.where(variances > 0, variances, 1).log()
    total, count = fleet_sums(group, (present * logs).sum(0), present.sum(0))
    logs = logs - total / count.clamp(min=1)
    bins = (logs / 2).round().clamp(-_BINS, _BINS).long() + _BINS
    histogram = logs.new_zeros(2 * _BINS + 1, logs.shape[1]).scatter_add_(0, bins, present)
    below = fleet_sum(group, histogram).cumsum(0)
    tame = torch.minimum(0.85 * count, count - 1).floor().clamp(min=1)
    bar = 2.0 * ((below < tame).sum(0) - _BINS) + slack
    excess = ((logs - bar) * present).amax(1).exp()
    shrunk = weight / excess.clamp(min=1)
    total, mass = fleet_sums(group, (shrunk[:, None, None] * covariances).sum(0), weight.sum())
    return total / mass.clamp(min=1), mass
