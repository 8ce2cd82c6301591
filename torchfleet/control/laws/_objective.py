"""What a plan through the whole model lowers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base._linalg import diagonal, eye_like
from ...solve._differences import bowls
from ._rollout import Paths

Cost = Callable[[Tensor, Tensor], Tensor]


def stage_cost(cost: Cost, z: Tensor, dx: int) -> Tensor:
    """(H, M) a user's cost of `[x; u]` (H, M, dx + du), with its shape checked."""
    x, u = z[..., :dx].clone(), z[..., dx:].clone()  # it may work in place
    try:
        value = cost(x, u)
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"cost: cost(x, u) failed on float64 tensors of shapes {tuple(x.shape)} and "
            f"{tuple(u.shape)}: {error}"
        ) from error
    if not isinstance(value, Tensor) or value.shape != z.shape[:2]:
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"cost: expected a tensor of shape {tuple(z.shape[:2])}, found {found}")
    return value.detach().to(z)


class Objective(NamedTuple):
    """`cost(x - wanted x, u - wanted u)` over N + 1 steps, the last with the input held.

    Attributes:
        cost: the user's, or None for that of `weights` (H, dx + du, dx + du).
        wanted: (H, N + 1, dx + du).
        P, p: the last state costs `sᵀPs + 2pᵀs` instead, for the agents flagged in `closes` (H,).
        moves: (H, ds, ds) the cost of the move that led to a state, or None.
    """

    cost: Cost | None
    weights: Tensor
    wanted: Tensor
    P: Tensor
    p: Tensor
    closes: Tensor
    dx: int
    moves: Tensor | None = None

    def stage(self, z: Tensor) -> Tensor:
        """(H, M) for `[x; u]` (H, M, dx + du), measured from what is wanted."""
        if self.cost is None:
            return torch.linalg.vecdot(z.bmm(self.weights), z)
        return stage_cost(self.cost, z, self.dx)

    def _points(self, states: Tensor, inputs: Tensor) -> Tensor:
        held = torch.cat([inputs, inputs[:, :, -1:]], 2)
        return torch.cat([states[..., : self.dx], held], 3) - self.wanted[:, None]

    def believed(self, paths: Paths, stable: Tensor, holds: Tensor, bold: Tensor) -> Tensor:
        """(H, S) the cost of each path; inf for one that is not finite.

        What a path gains counts as far as the model is believed, and what it loses counts in
        full. The first path is the linear law's. Gains are measured from it where its model `holds`
        (H,); else from the present, or from that path if it is worse though the law is `stable`.
        The `bold` discount only their net gain, so they pay a known price for an uncertain prize.
        """
        points = self._points(paths.states, paths.inputs)
        sound = points.sum((2, 3)).isfinite()
        costs = self.stage(points.nan_to_num(0.0, 0.0, 0.0).flatten(1, 2)).view_as(paths.belief)
        if self.moves is not None:
            costs = costs + torch.linalg.vecdot(paths.states @ self.moves[:, None], paths.states)
        now = (
            costs[..., :1].nan_to_num(torch.inf).amin(1, keepdim=True).repeat(1, 1, costs.shape[2])
        )
        if self.closes.any():
            ends = paths.states[:, :, [0, -1]].flatten(1, 2)
            ends = torch.linalg.vecdot(ends.bmm(self.P) + 2 * self.p[:, None], ends)
            costs[..., -1] = torch.where(self.closes[:, None], ends[:, 1::2], costs[..., -1])
            now[..., -1] = torch.where(self.closes[:, None], ends[:, :1], now[..., -1])
        first = costs[:, :1].where((stable & sound[:, 0])[:, None, None], now)
        now = first.where(holds[:, None, None], torch.fmax(now, first))
        gains = (now - costs).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
        total, doubted = costs.sum(2), ((1 - paths.belief) * gains).sum(2)
        net = (now.sum(2) - total).clamp(min=0) / gains.sum(2).clamp(min=1e-300)
        total = total + doubted * net.where(bold[:, None], 1)
        return torch.where(sound & total.isfinite(), total, torch.inf)

    def forbidden(self, paths: Paths) -> Tensor:
        """(H, S) the steps of each path whose cost is not finite; inf if the path is not."""
        points = self._points(paths.states, paths.inputs)
        costs = self.stage(points.nan_to_num(0.0, 0.0, 0.0).flatten(1, 2)).view_as(paths.belief)
        steps = (~costs.isfinite()).sum(2).to(costs)
        return steps.where(points.sum((2, 3)).isfinite(), torch.inf)

    def around(self, states: Tensor, inputs: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """The `costs` and `last` of `backward_pass`, for changes to one path of each agent.

        `units` (H, dx + du) are usual sizes of such changes.
        """
        points, (dx, ds) = (
            self._points(states[:, None], inputs[:, None])[:, 0],
            (self.dx, states.shape[2]),
        )
        if self.cost is None:
            slope, curvature = points @ self.weights, self.weights[:, None]
        else:
            slope, curvature = bowls(self.stage, points, 0.1 * units)
            # An input that the cost leaves free still needs a best value.
            size = (diagonal(curvature) * units[:, None] ** 2).mean((1, 2))[:, None, None]
            diagonal(curvature)[..., dx:] += 1e-4 * size / units[:, None, dx:] ** 2
        place = torch.eye(ds + 1 + inputs.shape[2]).to(points)
        one, place = place[ds], torch.cat([place[:dx], place[ds + 1 :]])
        cross = (slope @ place)[..., None] * one
        costs = place.T @ curvature @ place + cross + cross.mT
        if self.moves is not None:
            along = torch.cat(
                [eye_like(self.moves).expand(*states.shape, ds), states[..., None]], 3
            )
            costs[..., : ds + 1, : ds + 1] += along.mT @ self.moves[:, None] @ along
        pull = (states[:, -1:] @ self.P + self.p[:, None]).mT
        closing = torch.cat(
            [torch.cat([self.P, pull], 2), torch.cat([pull.mT, 0 * pull[:, :1]], 2)], 1
        )
        last = torch.where(self.closes[:, None, None], closing, costs[:, -1, : ds + 1, : ds + 1])
        return costs[:, :-1], last
