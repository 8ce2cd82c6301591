"""The quadratic program of one plan: which limits it keeps, how firmly, and with what margin."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...solve._qp import HARD, Solution, least_distance

SOFT = 1e-4 * HARD  # state limits give way to input limits, and to nothing else
_DEVIATIONS = 3.0
_IN_HAND = 0.3  # of the most that inputs can move a state within the horizon
_MARGIN_AT_MOST = 0.4  # of the distance between two limits


class Plan(NamedTuple):
    """A planner's answer: the input `u` (H, du), exploration included, and flags (H,).

    Attributes:
        bound: who leaves the linear law on purpose.
        infeasible: who expects to pass a state limit.
        solved: whose solver came to an end.
    """

    u: Tensor
    bound: Tensor
    infeasible: Tensor
    solved: Tensor


class Program:
    """Keeps `[u; x⁺]` within `low` and `high` (H, du + dx) at every step of a plan.

    Args:
        response: (H, N, du + dx, N du + ds + 1), from `unroll`.
        noise: (H, dx, dx) the covariance of the model's errors.
        blur: (H,) the error of the inputs' effect in one step, for `|w| = 1`, over that noise.
        firm: (H, dx), from `soft_weights`.
        rates: the least and the greatest moves of the input, each (H, du); or None.

    Attributes:
        margins: (H, N, du + dx) what the noise calls for.
    """

    def __init__(
        self,
        response: Tensor,
        low: Tensor,
        high: Tensor,
        noise: Tensor,
        blur: Tensor,
        firm: Tensor,
        rates: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        (_, steps, width, _), dx = response.shape, noise.shape[1]
        du = width - dx
        self.low, self.high, self._du = low[:, None], high[:, None], du
        self.softened = (firm < 1).any(1)
        self._limited = (low.isfinite() | high.isfinite()).any(0).nonzero()[:, 0]
        effect, carried = response[..., : steps * du], response[:, :-1, du:, steps * du :][..., :dx]
        reach = effect.norm(dim=3)
        size = reach.amax(1, keepdim=True).clamp(min=1e-150)
        size = torch.cat(
            [reach[..., :du].clamp(min=1e-150), size[..., du:].expand(-1, steps, -1)], 2
        )

        spread = ((carried @ noise[:, None]) * carried).sum(3)
        spread = torch.cat([noise.diagonal(0, 1, 2)[:, None], spread], 1).cumsum(1).sqrt()
        # Noise adds up only until the inputs have the state in hand, as later plans answer it.
        early = (reach >= _IN_HAND * size)[..., du:].cumsum(1) == 0
        self.margins = pad(_DEVIATIONS * spread, (du, 0))
        enough = self.margins[..., du:].gather(1, early.sum(1, keepdim=True).clamp(max=steps - 1))
        self.margins[..., du:].clamp_(max=enough)
        # Behind a delay, the learned effect of an input is an error, and pulling on it does harm.
        unreal = early & (reach[..., du:] <= _DEVIATIONS * blur[:, None, None] * spread)
        stiffness = pad(SOFT * firm[:, None] * ~unreal, (du, 0), value=HARD)

        self._rates, moves = rates, _moves(effect[:, :, :du], 0 * effect[:, 0, :du])
        hard, reach = torch.full_like(moves[..., 0], HARD), moves.norm(dim=3).clamp(min=1e-150)
        self._size, self._stiffness = self._rows(reach, size), self._rows(hard, stiffness)
        self._C = self._rows(moves, effect) / self._size[..., None]

    def _rows(self, moves: Tensor, values: Tensor) -> Tensor:
        """For each step the `moves`, if they have limits, and then the `values` that have."""
        values = values[:, :, self._limited]
        return (values if self._rates is None else torch.cat([moves, values], 2)).flatten(1, 2)

    def within(self, leverage: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        """(H, N, du + dx) the limits less their margins, where the model's own error has
        `leverage` (H,) times the variance of the noise.

        No margin shuts out the `goal` (H, dx), unless that is NaN.
        """
        margins = (self.margins * (1 + leverage).sqrt()[:, None, None]).nan_to_num(0.0)
        margins = margins.minimum(_MARGIN_AT_MOST * (self.high - self.low))
        goal = pad(goal, (self._du, 0), value=torch.nan)[:, None].clamp(self.low, self.high)
        return (self.low + margins).fmin(goal), (self.high - margins).fmax(goal)

    def solve(
        self, free: Tensor, within: tuple[Tensor, Tensor], u: Tensor, last: Tensor, wanted: Tensor
    ) -> Solution:
        """The least w that keeps the limits `within`, if w = 0 gives `free` (H, N, du + dx).

        `u` (H, du) is the input of the step before, and `last` holds its `sides`, which start the
        search. Only the agents flagged in `wanted` (H,) are solved for.
        """
        moves, rates = _moves(free[..., : self._du], u), self._rates or (u, u)
        low, high = (
            self._rows(rate[:, None] - moves, limit - free) / self._size
            for rate, limit in zip(rates, within, strict=True)
        )
        width = last.shape[1] // free.shape[1]
        guess = torch.cat([last[:, width:], last[:, last.shape[1] - width :]], 1)
        return least_distance(self._C, low, high, self._stiffness * wanted[:, None], guess)

    def passed(self, path: Tensor) -> Tensor:
        """(H,) whose `path` (H, N, du + dx) is beyond a state limit by more than round-off."""
        beyond = (path - path.clamp(self.low, self.high))[..., self._du :].abs()
        return (beyond > 1e-3 * path[..., self._du :].abs().amax(1, keepdim=True)).any((1, 2))


def _moves(inputs: Tensor, before: Tensor) -> Tensor:
    return inputs.diff(dim=1, prepend=before[:, None])
