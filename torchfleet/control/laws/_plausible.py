"""The base of laws that explore by playing the LQR gain of another model than the likeliest."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._limits import check_numbers
from ...data._psi import map_name
from ...solve._affine import steady_state
from ...solve._lyapunov import is_stable
from ...solve._riccati import cost_to_go, solve
from .._maps import is_affine
from .._parts import Design, Setup
from ._lqr import LQRLaw

_DEAREST = 2.0  # times the optimal cost, on the estimate, that an admissible gain may pay
_NUMBERS_AT_ONCE = 2**22


class Candidate(NamedTuple):
    """A model's gain, closed loop and cost-to-go, and (h,) its mean cost; inf if not admissible."""

    K: Tensor
    closed: Tensor
    P: Tensor
    cost: Tensor


class Models(NamedTuple):
    """Some agents' posteriors, as `[A B] + Σ ξᵢ roots[:, i]` for a standard normal ξ (h, m).

    `K` and `P` solve the estimate's own problem, and `noise` is its covariance.
    """

    agents: Tensor
    A: Tensor
    B: Tensor
    Q: Tensor
    R: Tensor
    K: Tensor
    P: Tensor
    noise: Tensor
    roots: Tensor

    def only(self, chosen: Tensor) -> "Models":
        return Models(*(part[chosen] for part in self))

    def at(self, point: Tensor, solver: str) -> Candidate:
        """The model at ξ = `point`.

        The papers keep to a set of models that is given in advance, and whose gains are safe for
        the true plant. Here the estimate stands in for that plant.
        """
        error = torch.einsum("hm,hmij->hij", point, self.roots)
        size = self.A.shape[1]
        A, B = self.A + error[..., :size], self.B + error[..., size:]
        K, P, ok = solve(A, B, self.Q, self.R, solver)
        ok = ok & is_stable(self.A + self.B @ K)
        K, P = (torch.where(ok[:, None, None], *pair) for pair in ((K, self.K), (P, self.P)))
        paid = self.mean_cost(cost_to_go(self.A, self.B, self.Q, self.R, K))
        ok &= paid <= _DEAREST * self.mean_cost(self.P)
        return Candidate(K, A + B @ K, P, torch.where(ok, self.mean_cost(P), torch.inf))

    def mean_cost(self, P: Tensor) -> Tensor:
        return (P * self.noise).sum((1, 2))


class PlausibleLaw(LQRLaw):
    """LQR for the model that `choose` takes from each agent's posterior."""

    _cautious = False  # the papers start from certainty equivalence

    def start(self, setup: Setup) -> None:
        if not is_affine(setup.features):
            raise ValueError(
                f"features: expected None or Affine() with {type(self).__name__}, which is for "
                f"linear models, found {map_name(setup.features)}"
            )
        super().start(setup)

    def choose(self, models: Models, step: int) -> Tensor:
        """(h, du, ds) the gains to play."""
        raise NotImplementedError

    def design(self, draft: Design) -> Design:
        best, posterior = super().design(draft), draft.estimate.posterior
        if posterior is None:
            raise ValueError(
                f"learner: expected one that gives a posterior, which {type(self).__name__} "
                "needs, found none"
            )
        if not best.ok.any():
            return best
        _, heads, dx, n = posterior.heads.shape
        count, past, K = heads + dx * n, best.A.shape[1] - dx, best.K.clone()
        check_numbers("law (root of one agent's posterior)", count, dx + past, n)
        each = torch.eye(count, dtype=K.dtype, device=K.device)
        noise = best.noise(posterior.noise)
        problem = best.agents, best.A, best.B, best.Q, best.R, best.K, best.P, noise
        for part in best.ok.nonzero()[:, 0].split(1 + _NUMBERS_AT_ONCE // each.numel()):
            roots = pad(posterior[part].errors(each, best.slopes[part]), (0, 0, 0, past))
            models = Models._make([*(each_agent[part] for each_agent in problem), roots])
            K[part] = self.choose(models, draft.step)
        chosen = best.with_gain(K)
        offset = best.offset
        if best.drift.any():  # the new gain holds the same point of rest
            rest = steady_state(best.A, best.B, best.drift, best.K, offset)
            offset = offset + ((best.K - K) @ rest[..., None])[..., 0].nan_to_num(0.0, 0.0, 0.0)
        return replace(chosen, ok=chosen.ok & best.ok, offset=offset)
