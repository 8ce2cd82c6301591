"""The default law: LQR for a model's linearisation, and a step beyond it under a curved map."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data._psi import psi, unchecked_psi
from ...solve._affine import affine_terms, cheapest_offset, descend
from ...solve._riccati import solve
from .._maps import is_affine
from .._parts import Design, Saved, Setup
from ._cautious import cautious_lqr
from ._law import Law, Situation


class LQRLaw(Law):
    """`u = K s + k`, which minimises the mean of `xᵀQx + uᵀRu` if the linear model is true.

    With memory, it also pays for the model's uncertainty, as `cautious_lqr` says. Under a map that
    is not affine, and with no reference, Gauss-Newton steps then lower `uᵀRu` plus that law's
    cost-to-go of the state that the whole model predicts.
    """

    weights: Saved[Tensor]
    P: Saved[Tensor]
    p: Saved[Tensor]
    doubt: Saved[Tensor]
    level: Saved[Tensor]
    slopes: Saved[Tensor]

    _cautious = True

    def start(self, setup: Setup) -> None:
        super().start(setup)
        agents, du, dx = setup.K0.shape
        self._curved = not is_affine(setup.features)
        if type(self).act is LQRLaw.act:
            self.linear = not self._curved
        curved, zeros = agents * self._curved, setup.K0.new_zeros
        n, size = setup.feature_size, setup.state_size
        self.weights, self.doubt = zeros(curved, dx, n), zeros(curved, n, n)
        self.P, self.p = zeros(curved, size, size), zeros(curved, size)
        self.level, self.slopes = zeros(curved, n), zeros(curved, n, size + du)

    def design(self, draft: Design) -> Design:
        posterior = draft.estimate.posterior
        if posterior is not None and draft.has_memory and self._cautious:
            K, P, ok = cautious_lqr(draft, posterior, self.setup.solver)
        else:
            K, P, ok = solve(draft.A, draft.B, draft.Q, draft.R, self.setup.solver)
        ok = ok & draft.estimate.weights.isfinite().all((1, 2))
        K, P = (torch.where(ok[:, None, None], *pair) for pair in ((K, draft.K0), (P, draft.Q)))
        offset = draft.offset
        if self.setup.features is not None or draft.estimate.offset is not None:
            offset = cheapest_offset(draft.A, draft.B, draft.drift, draft.Q, draft.R, K)
        return replace(draft, K=K, P=P, ok=ok, offset=offset)

    def adopt(self, design: Design, learned: Tensor) -> None:
        if not self._curved:
            return
        agents, posterior = design.agents, design.estimate.posterior
        du, dx = self.setup.K0.shape[1:]
        place = torch.eye(self.setup.state_size).to(design.P)[design.entries]
        p = affine_terms(design.A, design.B, design.drift, design.R, design.K, design.P)[1]
        self.weights[agents], self.level[agents] = design.estimate.weights, design.level
        self.slopes[agents] = design.slopes @ torch.block_diag(place, torch.eye(du).to(place))
        self.P[agents], self.p[agents] = place.T @ design.P @ place, p @ place
        self.doubt[agents] = (
            0 if posterior is None else posterior.uncertainty(design.P[:, :dx, :dx])
        )

    def act(self, situation: Situation) -> Tensor:
        if not self._curved or situation.course is not None:
            return situation.u
        return situation.u + self._correction(situation.state, situation.u, situation.learned)

    def _correction(self, state: Tensor, linear: Tensor, learned: Tensor) -> Tensor:
        """(H, du): what the learned f adds to the `linear` law's input."""
        features, dx = self.setup.features, self.weights.shape[1]
        assert features is not None
        z = psi(features, state[:, :dx], torch.cat([state[:, dx:], linear], 1))
        if not learned.any():
            return torch.zeros_like(linear)

        def f(s: Tensor, u: Tensor) -> Tensor:
            z = unchecked_psi(features, s[..., :dx], torch.cat([s[..., dx:], u], 2))
            return torch.cat([z @ self.weights.mT, self.setup.layout.past(s, u)], 2)

        change = descend(f, state, linear, self.setup.R, self.P, self.p) - linear
        # Trust the curvature as far as it stands out from its own error: models extrapolate badly.
        tangent = self.level + (self.slopes @ torch.cat([state, linear], 1)[..., None])[..., 0]
        bend = (z - tangent)[:, None]
        effect = bend @ self.weights.mT
        error = ((bend @ self.doubt) * bend).sum(2)
        size = ((effect @ self.P[:, :dx, :dx]) * effect).sum(2)
        trust = (1 - error / size.clamp(min=1e-300)).clamp(min=0)
        return (trust * change).nan_to_num(0.0, 0.0, 0.0)
