"""From what a user passes to `act` and `observe` to the states and rows that the parts work on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base._checks import ArrayLike, as_mask, as_tensor, check_finite, check_shape, checked
from ..data._psi import psi
from ..data._transitions import Transitions
from ._angles import Angles
from ._maps import is_affine
from ._memory import Memory
from ._meter import Action, both
from ._parts import Setup
from ._policy import Policy
from ._reference import ReferenceModel


class Reading(NamedTuple):
    """Where the agents are, before they act.

    Attributes:
        x: (H, dx) with no wrap, and with a guess for the `blind` (H,), if any are.
        state, fresh: as from `Memory.recall`.
        preview: (H, N, dx) the reference, if any.
    """

    x: Tensor
    blind: Tensor | None
    state: Tensor
    fresh: Tensor | None
    preview: Tensor | None


class Intake:
    """Checks a whole call before it changes anything, fills in lost readings and unwraps angles."""

    def __init__(
        self, setup: Setup, memory: Memory, angles: Angles, model: ReferenceModel, policy: Policy
    ) -> None:
        self._memory, self._angles, self._model, self._policy = memory, angles, model, policy
        self._setup, self._curved = setup, not is_affine(setup.features)
        agents, du, dx = setup.K0.shape
        self._x_shape, self._u_shape = torch.Size((agents, dx)), torch.Size((agents, du))
        self._last: tuple[Tensor, Tensor] | None = None  # a reference as given, and as a preview

    def reading(
        self,
        x: ArrayLike,
        reference: ArrayLike | None,
        disturbance: ArrayLike | None,
        mask: ArrayLike | None,
    ) -> Reading:
        x, blind = self._tensor("x", x, self._x_shape), None
        if mask is not None and not (seen := as_mask(mask, x.shape[:1], x)).all():
            x, blind = x.where(seen[:, None], 0), ~seen
        check_finite("x", x)
        preview = None if reference is None else self._preview(reference, x)
        forecast = self._model.forecast = self._forecast(disturbance, None)
        if self._setup.angles:
            preview, self._angles.centre = self._angles.continued(preview)
        if (
            blind is not None and preview is not None
        ):  # one that has never seen is taken to be there
            x = preview[:, 0].where(blind[:, None], x)
        x = self._completed(x, blind)
        now = None if forecast is None else forecast[:, 0]
        return Reading(x, blind, *self._memory.recall(x, now, blind), preview)

    def row(
        self,
        x: object,
        u: object,
        x_next: object,
        mask: ArrayLike | None,
        disturbance: ArrayLike | None,
        action: Action | None,
        loaded: bool,
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """`[s; u; x_next]` (H, size + du + dx), who began it afresh, and (H,) for whom it is real.

        For the others it ends in the best guess, which has the disturbance if it is `loaded`.
        """
        x, u = self._tensor("x", x, self._x_shape), self._tensor("u", u, self._u_shape)
        x_next, blind = self._tensor("x_next", x_next, x.shape), action.blind if action else None
        forecast = self._forecast(disturbance, self._model.forecast)
        real = None if mask is None else as_mask(mask, x.shape[:1], x)
        real = real if blind is None else both(real, ~blind)
        if real is not None or self._setup.angles:  # otherwise one look at the whole row will do
            _check_row(x, u, x_next, real)

        x = self._completed(x, blind)
        if self._setup.angles:
            x_next = x_next + self._angles.turns(x_next, x)
        state, fresh = self._memory.recall(x, None if forecast is None else forecast[:, 0], blind)
        if real is not None:
            u = u.where(u.isfinite(), action.u if action else self._memory.applied)
            # K0 may not hold a model that no gate has passed, so its agents keep their reading.
            modelled = (self._policy.learned & self._model.known)[:, None]
            guess = self._model.predict(torch.cat([state, u], 1), loaded).where(modelled, x)
            x_next = x_next.where(real[:, None], guess)
        row = torch.cat([state, u, x_next], 1)
        if real is None and not math.isfinite(row.sum().item()):
            _check_row(x, u, x_next, None)
        if self._curved:
            kept = None if real is None else real[:, None]
            data = Transitions._from_rows(row[:, None], x.shape[1], kept)
            psi(self._setup.features, data.x, data.u, data.mask)
        return row, fresh, real

    def _preview(self, reference: ArrayLike, x: Tensor) -> Tensor:
        """The same tensor for as long as the reference rests, so that nothing is derived anew."""
        given = as_tensor("reference", reference, x)
        if self._last is None or not given.equal(self._last[0]):
            self._last = given.detach().clone(), _as_preview("reference", given, x.shape[1], x)
        return self._last[1]

    def _completed(self, x: Tensor, blind: Tensor | None) -> Tensor:
        """`x` with a guess for the `blind`, and within half a turn of the reference."""
        if blind is not None:
            x = self._memory.guess(x).where(blind[:, None], x)
        if self._setup.angles:
            x = x + self._angles.turns(x, self._angles.centre)
            self._memory.turn(self._angles.turns(self._memory.guess(x), x))
        return x

    def _forecast(self, given: ArrayLike | None, otherwise: Tensor | None) -> Tensor | None:
        """(H, N, nd) the measured disturbances; None for a controller that has none."""
        nd = self._setup.disturbances
        if given is not None and nd:
            return _as_preview("disturbance", given, nd, self._policy.K)
        if given is not None:
            raise ValueError("disturbance: expected None, as the controller has disturbances=0")
        if nd and otherwise is None:
            raise ValueError(f"disturbance: expected the values of {nd}, as declared, found None")
        return otherwise

    def _tensor(self, name: str, value: object, shape: torch.Size) -> Tensor:
        like = self._policy.K
        if not isinstance(value, Tensor) or value.dtype is not like.dtype or not value.is_cpu:
            value = as_tensor(name, value, like)
        if value.shape != shape:
            check_shape(name, value, shape)
        return value.detach() if value.requires_grad else value


def _check_row(x: Tensor, u: Tensor, x_next: Tensor, real: Tensor | None) -> None:
    for name, value in ("x", x), ("u", u), ("x_next", x_next):
        check_finite(name, value if real is None else value.where(real[:, None], 0))


def _as_preview(name: str, value: ArrayLike, size: int, like: Tensor) -> Tensor:
    """(H, N, size) from a constant or a preview, for as many agents as `like` has."""
    agents, number = len(like), [()] * (size == 1)
    preview = checked(name, value, (agents, size), (size,), (agents, "N", size), *number, like=like)
    if preview.ndim == 3 and not preview.shape[1]:
        raise ValueError(f"{name}: expected a preview of at least one step, found none")
    preview = preview if preview.ndim == 3 else preview.expand(agents, size)[:, None]
    return preview.detach().clone()
