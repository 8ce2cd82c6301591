"""The learner's work with memory: from moments of a window to posteriors, and to a family."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._group import Group, fleet_sums
from ..._base._linalg import centred, eye_like
from ..._base._random import normal
from ...data._moments import Moments
from ...data._window import Window
from ...model._basis import fixed_signs, thin_qr, vec
from ...model.bayes._arx import Common, fit_alone, fit_fleet, infer_agents, regressor
from ...model.bayes._family import Family
from ...model.bayes._posterior import Posterior
from ...model.bayes._whitening import Coordinates, usable

_FREE = 1e3  # the scale of a constant's weight, against that of the others
_SKETCH = 8  # directions in which agents are looked at, unless a rank asks for more
_NOTABLE = 0.1  # of the agents' differences, which a direction must explain to enter Φ


class ARX:
    """Some agents' `moments` of `[window; u; further features]`.

    If one feature, at `constant`, never changes, each agent has a free weight for it.
    """

    def __init__(self, moments: Moments, window: Window, du: int, constant: int | None) -> None:
        self.moments, (dx, n) = usable(moments), moments.yz.shape[1:]
        gram, self.count, self.constant = self.moments.gram, self.moments.count, constant
        change = eye_like(gram)
        change[n:, :dx] = -eye_like(change[:dx, :dx])
        if constant is not None:
            self.means = gram[:, constant] / gram[:, constant, constant, None].clamp(min=1)
            gram, self.count = centred(gram, self.count, constant)
            change = change[torch.arange(n + dx) != constant]
        self.gram = change @ gram @ change.T
        self.columns = regressor(window, dx, du, len(change) - dx)
        self.place = change[:-dx, :n]

    def fit(self, group: Group) -> Common:
        return fit_fleet(self.gram, self.count, self.columns, group)

    def posterior(self, common: Common | None) -> Posterior:
        """Under what the fleet has in `common`, or from each agent's own rows."""
        if common is None:
            found = fit_alone(self.gram, self.count, self.columns)
        else:
            found = infer_agents(common, self.gram, self.count)
        if self.constant is None:
            return found
        n = self.place.shape[1]
        place = self.place.repeat(len(self.count), 1, 1)
        place[..., self.constant] = -self.means[:, :n] @ self.place.T
        weights = found.weights @ place
        weights[..., self.constant] += self.means[:, n:]
        return replace(found, weights=weights, shared=weights, inputs=found.inputs @ place)

    def family(self, common: Common, weights: Tensor, rank: int | None, group: Group) -> Family:
        """The fleet as a prior for another, with the principal directions of its `weights`."""
        white, step, _, _, spread, noise, _ = (part[0] for part in common)
        (_, dx, n), present = weights.shape, (self.count > 0).to(weights)
        spread = (spread + common.covariance[0].diagonal(0, 1, 2)) / noise[:, None]
        scales = (spread / spread.sum(1, True)).amax(0).sqrt()
        features = scales[:, None] * white @ self.place
        if self.constant is not None:
            free = _FREE * eye_like(features)[self.constant, None]
            features, scales = torch.cat([features, free]), pad(scales, (0, 1), value=_FREE)
        deviation, ones = step * noise.sqrt(), torch.ones_like(noise)
        centre, floor = eye_like(features)[:dx], 1e-6 * deviation.square()
        signal = (1 / noise).clamp(min=1)
        coordinates = Coordinates(features, deviation.diag(), signal, floor, centre, scales)

        weights = weights.nan_to_num(0.0, 0.0, 0.0)
        sums = (present[:, None, None] * weights).sum(0), present.sum(), self.count.sum()
        total, agents, rows = fleet_sums(group, *sums)
        mean = total / agents.clamp(min=1)
        gaps = present[:, None] * (coordinates.white(weights - mean) * scales.clamp(max=1)).flatten(
            1
        )
        directions = _principal(gaps / agents.clamp(min=1).sqrt(), rank and rank - 1, group)
        directions = directions[: max(0, int(agents) - 1 - (rank is None))].view(-1, dx, n)
        basis = torch.cat([coordinates.white(mean)[None], directions / scales.clamp(max=1)])
        spare = normal(0, "spare columns", max(0, (rank or 0) - len(basis)), dx, n).to(basis)
        phi = thin_qr(vec(coordinates.raw(torch.cat([basis, spare]))).T)[0]
        return Family(
            coordinates,
            basis.permute(1, 2, 0),
            residual=spread.sum(1),
            doubt=0 * ones,
            noise=ones,
            trust=ones.new_tensor([10.0, 10.0]),
            pattern=torch.ones_like(mean),
            phi=phi * fixed_signs(phi),
            fingerprint=self.moments.fingerprint,
            agents=int(agents),
            rows=int(rows),
        )


def _principal(gaps: Tensor, count: int | None, group: Group) -> Tensor:
    """(k, p) the `count` largest axes of `gapsᵀ gaps` over all processes, or the notable ones."""
    width = gaps.shape[1]
    axes = normal(0, "spectral start", width, min(width, (count or 0) + _SKETCH)).to(gaps)
    for _ in range(3):
        axes = torch.linalg.qr(fleet_sums(group, gaps.T @ (gaps @ axes))[0]).Q
    inner, total = fleet_sums(group, (gaps @ axes).T @ (gaps @ axes), gaps.square().sum())
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(inner))
    kept = (values > (_NOTABLE if count is None else 1e-12) * total).nonzero()[:count, 0]
    return (axes @ vectors[:, kept] * values[kept].sqrt()).T
