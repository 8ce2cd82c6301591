"""States and inputs of `s⁺ = A s + B u + d` that follow a reference for the first entries of s."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._base._linalg import eye_like
from ._riccati import solve

# The weight of the input, against that of the error. It only breaks ties, and keeps the inverse of
# a plant with a zero near the unit circle from ringing.
_AT_REST, _MOVING = 1e-9, 1e-3


class _Preview(NamedTuple):
    gain: Tensor  # (H, du, ds), on the distance from rest
    closed: Tensor  # (H, ds, ds)
    lead: Tensor  # (H, du, ds)
    pull: Tensor  # (H, ds, dx), of all the reference from some step on


class Tracking:
    """The linear maps from a reference r (dx entries) to the trajectory that Q puts nearest it.

    The last `nd` entries of s may be measured disturbances, whose rows of A and B are zero. A
    reference is then followed by their values.

    Args:
        A, B, Q, R: as for `lqr`, with the agent axis.
        K, P: a gain that stabilises, and its cost-to-go.
        risk: (H, du, du) a further weight on inputs in motion, for a model that is vague.
        free: whether the input that follows is free of R. Otherwise the trajectory is the cheapest.
    """

    def __init__(
        self,
        A: Tensor,
        B: Tensor,
        Q: Tensor,
        R: Tensor,
        K: Tensor,
        P: Tensor,
        dx: int,
        risk: Tensor | float = 0.0,
        nd: int = 0,
        free: bool = True,
    ) -> None:
        self.A, self.B, self.Q, self.R, self.P, self.dx = A, B, Q, R, P, dx
        self.risk, self.nd, self.free, self.width = risk, nd, free, dx + nd
        du, identity = B.shape[2], eye_like(A).expand_as(A)
        # Every state of rest is that of the closed loop under a constant input, and a load.
        pushes = torch.cat([B, identity[..., A.shape[1] - nd :], identity[..., :dx]], 2)
        states = _solved(identity - A - B @ K, pushes)
        inputs = K @ states
        inputs[..., :du] += eye_like(R)
        error, effort = states[..., :du].mT @ Q, (_AT_REST if free else 1) * inputs[..., :du].mT @ R
        both = error @ states + effort @ inputs
        chosen = _solved(both[..., :du], torch.cat([error[..., :dx], -both[..., du:]], 2))
        at_rest = torch.cat([states, inputs], 1)
        self._rest = at_rest[..., :du] @ chosen
        self._rest[..., dx:] += at_rest[..., du:]
        # How the state of rest moves, less what a disturbance's own change does for it.
        self._moved = self._rest[:, : A.shape[1], : self.width].clone()
        self._moved[:, A.shape[1] - nd :] = 0
        self._leads: Tensor | None = None

    def rest(self, reference: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
        """States (H, N, ds) and inputs (H, N, du) at rest, for r and the `load` d, (H, N, ...)."""
        both = torch.cat([reference, load.expand(-1, reference.shape[1], -1)], 2) @ self._rest.mT
        return both[..., : self.A.shape[1]], both[..., self.A.shape[1] :]

    def motion(self, reference: Tensor, z: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """What to add to `rest` as the preview (H, N, dx) moves, from `z` (H, ds) at first.

        Returns (H, steps + 1, ds) and (H, steps, du).
        """
        ahead = reference.shape[1] - 1
        moves = torch.nn.functional.pad(reference.diff(dim=1), (0, 0, 0, steps))
        windows = moves.unfold(1, ahead, 1)[:, :steps].mT.flatten(2)
        pushes = windows @ self._lead(ahead).mT
        shifts = pushes @ self.B.mT - moves[:, :steps] @ self._moved.mT
        states = [z[:, None]]
        for shift in shifts.split(1, 1):
            states.append(torch.baddbmm(shift, states[-1], self._preview.closed.mT))
        path = torch.cat(states, 1)
        return path, torch.baddbmm(pushes, path[:, :-1], self._preview.gain.mT)

    def surprise(self, change: Tensor) -> Tensor:
        """(H, ds) what to add to `z` when the disturbances are off their forecast by `change`."""
        return -self._moved[..., self.dx :].bmm(change[..., None])[..., 0]

    def cruising(self, slope: Tensor) -> Tensor:
        """(H, ds) the `z` of `motion` for a reference that has always moved by `slope` (H, dx)."""
        _, closed, lead, pull = self._preview
        gap, slope = eye_like(closed) - closed, slope[..., None]
        push = self.B @ (lead @ _solved(gap.mT, pull @ slope))
        return _solved(gap, push - self._moved @ slope)[..., 0]

    @cached_property
    def _preview(self) -> _Preview:
        A, B, Q, dx = self.A, self.B, self.Q, self.dx
        R = (_MOVING * (self.R + B.mT @ self.P @ B) if self.free else self.R) + self.risk
        K, P, ok = solve(A, B, Q, R, "doubling")
        P, closed = (torch.where(ok[:, None, None], m, 0) for m in (P, A + B @ K))
        pull = torch.cat([Q[..., :dx], -P[..., A.shape[1] - self.nd :]], 2)
        beyond = R if self.free else R - self.R  # weighs only the input beyond that of rest
        pull = pull + K.mT @ beyond @ self._rest[:, A.shape[1] :, : self.width]
        pull = _solved(eye_like(A) - closed.mT, pull) * ok[:, None, None]
        return _Preview(K, closed, _solved(R + B.mT @ P @ B, B.mT), pull)

    def _lead(self, ahead: int) -> Tensor:
        """(H, du, ahead dx): the input's answer to each of the reference's next moves."""
        if self._leads is None or self._leads.shape[2] < ahead * self.width:
            _, closed, lead, pull = self._preview
            while pull.shape[2] < ahead * self.width:
                pull, closed = torch.cat([pull, closed.mT @ pull], 2), closed @ closed
            self._leads = lead @ pull
        return self._leads[..., : ahead * self.width]


def _solved(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Zero where there is no solution, as for an agent that has no model yet."""
    return torch.linalg.solve_ex(matrix, rhs).result.nan_to_num(0.0, 0.0, 0.0)
