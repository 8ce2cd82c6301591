"""Controllers that are told a nonlinear plant, for the twin that regret is measured against."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base._checks import ArrayLike, checked
from .._base._linalg import times
from ._fleet import Fleet
from ._lqg import Optimum
from ._reference import now

_STEPS_BETWEEN_DESIGNS = 16  # at least, while a reference moves


class GivenLaw:
    """A function of the measurement, as a controller."""

    def __init__(self, law: Callable[..., ArrayLike], R: Tensor) -> None:
        self._law, self._R = law, R

    def act(self, y: Tensor, reference: Tensor | None, disturbance: Tensor | None = None) -> Tensor:
        u = self._law(y) if reference is None else self._law(y, reference=reference.clone())
        return checked("reference(x)", u, self._R.shape[:2], like=y)

    def observe(self, y: Tensor, u: Tensor, y_next: Tensor) -> None:
        """It has no state."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """It has no state."""


class LinearisedLaw:
    """LQG for the plant linearised where it rests nearest to the reference, or to zero."""

    _disturbance: Tensor | None = None  # of the last `act`, for `observe`

    def __init__(self, fleet: Fleet, linearise: Callable[[Tensor], tuple[Tensor, ...]]) -> None:
        self._fleet, self._linearise, self._predicted = fleet, linearise, fleet._first()
        self._point = torch.cat([0 * fleet.x0, 0 * fleet.R[:, 0]], 1)
        self._target: Tensor | None = None
        self._age = 0

    @cached_property
    def _optimum(self) -> Optimum:
        fleet = self._fleet
        return Optimum(fleet._system(*self._linearise(self._point)), fleet.Q, fleet.R, "doubling")

    def _settle(self, target: Tensor) -> None:
        """Newton's method for the point of rest at `target`, which is `[r; d]`."""
        start = 0 if self._fleet.hardware is None else self._fleet.state_dim
        wanted, dx = torch.nn.functional.pad(target, (0, 1), value=1), self._fleet.x0.shape[1]
        for _ in range(10):
            s, u = (times(matrix, wanted) for matrix in self._optimum.rest())
            point = torch.cat([s[:, start : start + dx], u], 1)
            if torch.allclose(point, self._point, rtol=1e-4):
                break
            self._move(point)
        self._target, self._age = target.clone(), 0

    def _move(self, point: Tensor) -> None:
        self._point = point
        vars(self).pop("_optimum", None)

    def act(self, y: Tensor, reference: Tensor | None, disturbance: Tensor | None = None) -> Tensor:
        self._disturbance = disturbance
        target = torch.zeros_like(y) if reference is None else now(reference)
        if (G := self._fleet.G) is not None:
            target = torch.cat(
                [target, 0 * G[:, 0] if disturbance is None else now(disturbance)], 1
            )
        due = self._age >= _STEPS_BETWEEN_DESIGNS
        if self._target is None or (due and not target.equal(self._target)):
            self._settle(target)
        optimum = self._optimum
        u = times(optimum.K, optimum.correct(self._predicted, y))
        return u + optimum.feedforward(reference, disturbance)

    def observe(self, y: Tensor, u: Tensor, y_next: Tensor) -> None:
        estimate = self._optimum.correct(self._predicted, y)
        self._predicted = self._optimum.predict(estimate, u, self._disturbance)
        self._age += 1

    def state_dict(self) -> dict[str, Any]:
        return {n: getattr(self, f"_{n}") for n in ("predicted", "point", "target", "age")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.state_dict():
            setattr(self, f"_{name}", state[name])
        self._move(state["point"])
