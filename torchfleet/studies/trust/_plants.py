"""Try a gain on the plants that a log leaves possible."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._base._linalg import diagonal
from ...data._window import Window
from ...solve._lyapunov import is_stable
from ...solve._riccati import cost_to_go, gain

DRAWS, SCOUTS = 100, 8
_FAR = 4  # times the error, at which the scouts are drawn
_WRONG, _MOST_WRONG = 2.0, 0.04  # times the least cost; and the share of draws that may be so
_STEPS, _FADING = 200, 0.99  # of an impulse response


@dataclass(frozen=True)
class Plant:
    """`x⁺ = rows @ [state; u]` for the measurement, on the state of `window`.

    The first `disturbances` of the `du` inputs cannot be steered, so `matrices` leaves them out.
    """

    rows: Tensor
    window: Window
    du: int
    disturbances: int = 0

    @property
    def dx(self) -> int:
        return self.rows.shape[-2]

    def matrices(self) -> tuple[Tensor, Tensor]:
        shift = self.window.shift(self.dx, self.du, self.rows)
        both = torch.cat([self.rows, shift.expand(*self.rows.shape[:-2], -1, -1)], -2)
        return both[..., : -self.du], both[..., self.disturbances - self.du :]


@dataclass(frozen=True)
class Law:
    """A gain with its costs, on the state of `window`.

    Attributes:
        noises: (k, dx, dx) covariances of the noise on the measurement. The worst one counts.
    """

    K: Tensor
    Q: Tensor
    R: Tensor
    window: Window
    noises: Tensor

    def excess(self, plant: Plant) -> Tensor:
        """(D,): the gain's cost over the least, on each of D plants; infinite where unstable."""
        A, B = (m.reshape(-1, *m.shape[-2:]) for m in plant.matrices())
        pick = torch.eye(A.shape[1]).to(A)[self.window.within(plant.window, plant.dx, plant.du)]
        K, ratio = self.K @ pick, A.new_full((len(A),), torch.inf)
        stable = is_stable(A + B @ K)
        if not stable.any():
            return ratio
        A, B = A[stable], B[stable]
        K, Q, R = (m.expand(len(A), -1, -1) for m in (K, pick.T @ self.Q @ pick, self.R))

        def cost(P: Tensor) -> Tensor:
            return diagonal(P[:, None, : plant.dx, : plant.dx] @ self.noises).sum(-1) + 1e-300

        P = cost_to_go(A, B, Q, R, K)
        paid = least = cost(P)
        for _ in range(8):  # policy iteration, which from a good gain ends at once
            P = cost_to_go(A, B, Q, R, gain(A, B, R, P))
            before, least = least, cost(P)
            if ((least > 0.97 * before) | (paid > _WRONG * least)).all():
                break
        ratio[stable] = (paid / least).amax(1).nan_to_num(torch.inf, torch.inf)
        return ratio

    def risk(self, plant: Plant, errors: Callable[[int], Tensor]) -> float:
        """The share of plants `plant.rows + errors(draws)` on which the gain is wrong, if it is
        too large to accept; else 0."""

        def wrong(draws: int, scale: float) -> float:
            error = scale * errors(draws // 2)
            drawn = replace(plant, rows=plant.rows + torch.cat([error, -error]))
            return float((self.excess(drawn) > _WRONG).double().mean())

        share = wrong(SCOUTS, _FAR) and wrong(DRAWS, 1)
        return share if share > _MOST_WRONG else 0.0


def mismatch(fitted: Plant, rival: Plant, spread: Tensor, push: Tensor) -> float:
    """How far the plants' impulse responses are apart, as a share of the larger.

    States count in units of their `spread`, and inputs in units of their `push`.
    """
    systems = fitted.matrices(), rival.matrices()
    growth = max(1.0, *(float(torch.linalg.eigvals(A).abs().max()) for A, _ in systems))
    responses = []
    for A, B in systems:
        power, moved = A * (_FADING / growth), (B * push)[None]
        while len(moved) < _STEPS:
            power, moved = power @ power, torch.cat([moved, power @ moved])
        responses.append(moved[:, : fitted.dx] / spread[:, None])
    ours, theirs = responses
    return float((ours - theirs).norm() / torch.maximum(ours.norm(), theirs.norm()))
