"""Variational PCA of the agents' dynamics: heads, then a "fleet" step on Φ, then the variances.

Every fleet-wide quantity is a sum over agents. docs/learning.md gives the model. In the learner:

- Finding the entries that are equal across a fleet identifies B from the agents' different gains,
  with little exploration.
- A score test looks for pruned entries that do vary, and in long runs the posterior allows for
  undetected differences. A closed loop nearly hides a change of B that A offsets, so exploration
  would otherwise stop for good.
- Each residual variance stays about a standard error above zero. So unrelated agents reach their
  own fits, and a small fleet is not taken for identical.
- In a controller, the likelihood is tempered past ten agents for each entry of W. In closed loop
  the heads can hide an error in Φ, which only the prior clears quickly.
- Each agent's noise is shrunk towards the fleet's, and with few rows is at least that. Noise
  differs between machines, and comes in bursts.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._group import Group, fleet_sum, fleet_sums
from ..._base._linalg import diagonal, eye_like
from ..._base._random import normal
from .._basis import fixed_signs
from .._gauss_newton import gauss_newton
from ._algebra import fit_heads, misfit_limit, precision, rotate
from ._heads import Evidence, Heads
from ._hidden import varying_entry
from ._noise import noise_factors, noise_trust
from ._whitening import Coordinates, Modes

_MEAN_DOUBT = 1.5  # keeps an entry of the mean that is not yet known from being taken for zero
_CAUTION = 0.5  # keeps the residual variance about a standard error above zero
_LEAST_PATTERN = 1e-6  # so that an entry that seems constant can come back


class VariationalPCA:
    """The state of one fit, in white coordinates. The attributes are those of `Family`.

    `entries` (n, n) takes a row of W̃ to the coordinates in which each entry gets a prior scale of
    its own, so that entries in which the agents do not differ are found, and those in which
    the mean is at its origin. None leaves them white, and does not look for the latter.
    """

    def __init__(
        self,
        modes: Modes,
        coordinates: Coordinates,
        entries: Tensor | None,
        basis: Tensor,
        residual: Tensor,
        pattern: Tensor,
        group: Group,
    ) -> None:
        self.modes, self.signal, self.group = modes, coordinates.signal, group
        self._entries = eye_like(coordinates.features) if entries is None else entries
        self._origin, self._physical = coordinates.origin, entries is not None
        self.pattern = pattern
        self._mean_scale: Tensor | None = None
        self.basis, self.residual = basis, residual
        self.noise = torch.ones_like(residual)
        self.trust = noise_trust(modes, group)
        self._factors = noise_factors(self.trust, diagonal(modes.scatter), modes.freedom[:, None])
        present = modes.informed
        self._limit = misfit_limit(modes, 5) * present
        self.agents = int(fleet_sum(group, present.sum()))
        self._restart()

    @property
    def directions(self) -> int:
        return self.basis.shape[2] - 1

    def _restart(self) -> None:
        """Forget the basis's error and its prior, after its columns have changed."""
        dx, n, columns = self.basis.shape
        self.covariance = self.basis.new_zeros(dx, n, columns, n, columns)
        energy = (self._energy() / self.pattern[..., None]).sum((1, 2))
        self._row_scale = energy / n + self.residual
        self._support = (
            (self._energy() / self._entry_scale()).sum().clamp(min=1).expand(columns - 1)
        )

    def _energy(self) -> Tensor:
        """(dx, n, k): the directions' squared entries."""
        return (self._entries.T @ self.basis[..., 1:]).square()

    def _entry_scale(self) -> Tensor:
        return (self._row_scale[:, None] * self.pattern)[..., None]

    def round(self, prune: bool = True, temper: float = 1.0) -> float:
        """Update everything once. Returns how far that moved the fit, in χ² per agent.

        `temper` weighs the data against the basis's prior.
        """
        dx, n, columns = self.basis.shape
        heads = Heads(self.basis, self.covariance, self.residual)
        noise = self.noise * self._factors
        evidence = heads.evidence(self.modes, noise, self._limit, self.agents)
        evidence = Evidence(*fleet_sums(self.group, *evidence))
        unmix = self._standardise(evidence.second)

        # The "fleet" step of DFW at lr=1, with noise weights in Σ and E[θθᵀ] for θθᵀ.
        curvature = gauss_newton(evidence.curvature, temper**0.5 * unmix)
        variances = self._prior_variances()
        prior = (self._entries / variances.mT[:, :, None]) @ self._entries.T
        mean = eye_like(prior) / self.signal[:, None, None]
        if self._physical and self._mean_scale is not None:
            mean = mean + (self._entries / self._mean_scale[:, None]) @ self._entries.T
        prior = torch.cat([mean[:, None], prior], 1)
        away = self.basis - pad(self._origin, (0, columns - 1))
        gradient = (prior @ away.mT[..., None])[..., 0].mT
        gradient = (gradient + temper * evidence.gradient @ unmix.T).reshape(dx, -1, 1)
        blocks = curvature.view(dx, n, columns, n, columns).diagonal(dim1=2, dim2=4)
        blocks += prior.permute(0, 2, 3, 1)
        diagonal(curvature).add_(1e-13 * diagonal(curvature).amax(1, keepdim=True))
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(curvature)).mT  # row-major
        step = covariance @ gradient
        self.basis = self.basis - step.view(dx, n, columns)
        self.covariance = covariance.reshape(dx, n, columns, n, columns)

        # How many entries of each row and column the data determine, rather than the prior.
        errors = self.covariance.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)
        errors = ((errors @ self._entries) * self._entries).sum(2).mT
        away = (self.basis[..., 0] - self._origin[..., 0]) @ self._entries
        # Physics leaves many entries at no change, but hardly one in which agents differ.
        self._mean_scale = away.square() + _MEAN_DOUBT * errors[..., 0] + self._energy().sum(2)
        support = (1 - errors[..., 1:] / variances).clamp(min=1e-9)
        moved = self._variances(evidence, n + support.sum((1, 2)))
        self._relevance(support, prune)
        return float((step * gradient).sum() / temper + moved) / max(1, self.agents)

    def _standardise(self, second: Tensor) -> Tensor:
        """Centre and whiten the heads and sort the columns, changing no agent's fit.

        Returns the matrix that takes the old `[1; θ]` to the new.
        """
        if not self.directions or not second[0, 0] > 0:
            return eye_like(second)
        second = second / second[0, 0]
        mix = torch.linalg.cholesky(second + 1e-12 * torch.diag(second.diagonal()))
        scaled = self._entries.T @ self.basis @ mix[:, 1:] * self._entry_scale().rsqrt()
        scaled = scaled.flatten(0, 1)
        turn = torch.linalg.eigh(scaled.T @ scaled).eigenvectors.flip(1)
        mix[:, 1:] = mix[:, 1:] @ (turn * fixed_signs(scaled @ turn))
        self.basis = self.basis @ mix
        return torch.linalg.inv(mix)

    def _prior_variances(self) -> Tensor:
        """(dx, n, k): of the directions' entries: a scale per entry times one per direction."""
        energy = (self._energy() / self._entry_scale()).sum((0, 1))
        self._column_scale = (energy / self._support).clamp(min=1e-14)
        return self._entry_scale() * self._column_scale

    def _relevance(self, support: Tensor, prune: bool) -> None:
        """Refit the prior's scales, and drop the columns that the data do not support."""
        if not self.directions:
            return
        energy, counts = (self._energy() / self._column_scale).sum(2), support.sum(2)
        least = self.residual / self._column_scale.sum() / 3  # so that a quiet row can come back
        self._row_scale = torch.maximum(energy.sum(1) / counts.sum(1), least)
        self.pattern = (energy / self._row_scale[:, None] / counts).clamp(_LEAST_PATTERN, 1e3)
        self._support = support.sum((0, 1))
        kept = self._support > 1
        if prune and not kept.all():
            self._support = self._support[kept]
            kept = torch.cat([kept.new_ones(1), kept])
            self.basis = self.basis[..., kept]
            self.covariance = self.covariance[:, :, kept][..., kept]

    def _variances(self, evidence: Evidence, spent: Tensor) -> Tensor:
        """Refit the residual and the noise, allowing for the `spent` (dx,) degrees of freedom."""
        sums, own, freedom = evidence.terms.clamp(min=1e-200), evidence.scatter, evidence.freedom
        total, squares, expected, seen, share, noise_expected, noise_seen, in_heads = sums

        # The heads and the basis both count the mixing of the columns as theirs.
        agents = max(1, self.agents)
        spent = (spent - in_heads * (1 + in_heads.sum() / agents) / agents).clamp(min=0)
        expected = torch.maximum(expected - spent * squares / total, total / 20)
        information = squares * expected / total
        likeliest = self.residual + (seen - expected) / information
        residual = (likeliest + (likeliest.square() + 4 * _CAUTION / information).sqrt()) / 2
        residual = residual.clamp(self.residual / 30, torch.minimum(3 * self.residual, self.signal))
        moved = ((residual - self.residual).square() * information).sum()
        self.residual = residual

        used = spent * (1 - self.residual * squares / total).clamp(min=0)
        noise_expected = torch.maximum(noise_expected - used, share / 100)
        ratio = (own + noise_seen + 2) / (freedom + noise_expected)
        self.noise = (self.noise * ratio.clamp(0.1, 10)).clamp(min=1e-11 * self.signal)
        self.noise = torch.minimum(self.noise, self.signal)
        return moved + ((ratio - 1).square() * (freedom + noise_expected)).sum()

    def revive(self) -> None:
        """Give a direction of its own to an entry that varies, whatever the pattern says."""
        if not self._physical:
            return
        steps, noise = torch.linalg.inv(self._entries), self.noise * self._factors
        found = varying_entry(self.modes, self.basis, noise, self.residual, steps, self.group)
        if found is not None:
            row, entry, variance = found
            self.basis, self.pattern = pad(self.basis, (0, 1)), self.pattern.clone()
            self.basis[row, :, -1] = variance**0.5 * steps[entry]
            self.pattern[row, entry].clamp_(min=1)
            self._restart()

    def grow(self, count: int) -> int:
        """The spectral start: add up to `count` principal directions of what the basis misses."""
        modes = self.modes
        dx, n, _ = self.basis.shape
        noise = self.noise * self._factors
        weight = precision(modes, noise, self.residual)
        gap = fit_heads(modes, rotate(self.basis, modes), weight)[2]
        # Every agent gets at most one vote, so a few strays are noise and many are a direction.
        votes = ((gap * weight * self.residual.sqrt()[:, None]) @ modes.directions.mT).flatten(1)
        expected = (self.residual[:, None] * weight).sum((1, 2))
        excess = (votes.square().sum(1) / (2 * expected).clamp(min=1e-300)).clamp(min=1)
        votes = votes / excess.sqrt()[:, None]
        vectors = normal(0, "spectral start", dx * n, min(count + 2, dx * n)).to(votes)
        for _ in range(5):
            vectors = torch.linalg.qr(fleet_sum(self.group, votes.T @ (votes @ vectors))).Q
        scores = votes @ vectors

        # Regress the gaps on the scores, at the precision of a residual wide enough to hold them.
        wide = self.residual * excess[:, None]
        missed = gap * precision(modes, noise, wide) * wide[..., None]
        missed = (missed @ modes.directions.mT).flatten(1)
        gram, cross, energy, whole = fleet_sums(
            self.group,
            scores.T @ scores,
            missed.T @ scores,
            votes.T @ scores,
            votes.square().sum(0),
        )
        values, rotation = torch.linalg.eigh(gram)
        kept = values > 1e-9 * values[-1]
        rotation = (rotation[:, kept] * values[kept].rsqrt()).flip(1)[:, :count]
        columns = (cross @ rotation / max(1, self.agents) ** 0.5).view(dx, n, -1)
        explained = (energy @ rotation).square().sum(1).view(dx, n).sum(1)
        left = 1 - explained / whole.view(dx, n).sum(1).clamp(min=1e-300)
        self.basis = torch.cat([self.basis, columns], 2)
        self.residual = self.residual * left.clamp(min=0.05)
        self._restart()
        return columns.shape[2]
