"""What a run's steps cost, and how much more that is than it need be."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._base._linalg import eye_like
from ._informed import LinearisedLaw
from ._linear import LinearFleet
from ._nonlinear import NonlinearFleet
from ._plant import Plant, check_bounded
from ._reference import at, present
from ._rollout import rollout

Signals = list[Tensor] | None  # a value or a preview for each step


class Judge:
    """Gives the figures that `Run` defines.

    Attributes:
        twin: (H, n) the state of a copy of the fleet, under a law that is told the dynamics.
    """

    def __init__(
        self, fleet: LinearFleet | NonlinearFleet, plant: Plant, tracks: bool, disturbed: bool
    ) -> None:
        self._fleet, self._plant, self.twin = fleet, plant, plant.first()
        agents, du, dy = fleet.K0.shape
        self._cost = fleet.Q.new_zeros(agents, dy + du, dy + du)
        self._cost[:, :dy, :dy], self._cost[:, dy:, dy:] = fleet.Q, fleet.R
        self._predicted = fleet._first()  # by the optimal filter, from the run's own rows
        self._law: Any = None
        self._lost = False
        if isinstance(fleet, NonlinearFleet):
            self._law = fleet._informed(tracks, disturbed)
        elif tracks or disturbed:
            self._law = fleet.lqg()

    def figures(self, z: Tensor, time: int, references: Signals, disturbances: Signals) -> Tensor:
        """(3, H): the cost, regret and excess cost of the rows `z = [y; u]` (H, T, dy + du).

        With `references`, one for each step, a fourth row is the tracking error.
        """
        fleet, steps = self._fleet, z.shape[1]
        squares = self._squares(z, references)
        cost = (squares * self._cost).sum((1, 2))
        if isinstance(fleet, NonlinearFleet):
            regret = excess = cost - self._twin_cost(time, steps, references, disturbances)
        elif self._law is not None:
            regret = cost - self._twin_cost(time, steps, references, disturbances)
            excess = self._excess(fleet, z, time, references, disturbances)
        elif fleet.hardware is not None:
            regret = cost - steps * fleet._optimum(time).cost
            excess = self._excess(fleet, z, time, None, None)
        else:  # each is a quadratic form, so the rows' sum of squares is enough
            phase = fleet._phase(time)
            regret, excess = cost - steps * phase.optimum, (squares * phase.excess).sum((1, 2))
            excess = excess.clamp(min=0)
        figures, dy = [cost, regret, excess], fleet.state_dim
        if references is not None:
            figures.append((squares[:, :dy, :dy] * fleet.Q).sum((1, 2)))
        return torch.stack(figures)

    def _squares(self, z: Tensor, references: Signals) -> Tensor:
        if references is not None:
            z = z - torch.nn.functional.pad(present(references), (0, self._fleet.input_dim))
        return z.mT @ z

    def _excess(
        self, fleet: LinearFleet, z: Tensor, time: int, references: Signals, disturbances: Signals
    ) -> Tensor:
        """The price of each input's distance from what LQG would play after the same past."""
        optimum, dy = fleet._optimum(time), fleet.state_dim
        (A, B, *_), K, L = optimum.system, optimum.K, optimum.L
        left = eye_like(A) - torch.nn.functional.pad(L, (0, A.shape[1] - dy))
        drive, pushes = torch.cat([A @ L, B], 2), A.new_zeros(*z.shape[:2], A.shape[1])
        if disturbances is not None:
            pushes = present(disturbances) @ optimum.G.mT
        rows = rollout(A @ left, drive, 0 * drive.mT, self._predicted, z, pushes)
        self._predicted = rows[:, -1, -A.shape[1] :].clone()
        gap = z[..., dy:] - rows[..., : A.shape[1]] @ (K @ left).mT - z[..., :dy] @ (K @ L).mT
        if references or disturbances:
            known = ((at(references, t), at(disturbances, t)) for t in range(z.shape[1]))
            gap = gap - torch.stack([optimum.feedforward(*pair) for pair in known], 1)
        return ((gap @ optimum.curvature) * gap).sum((1, 2))

    def _twin_cost(
        self, time: int, steps: int, references: Signals, disturbances: Signals
    ) -> Tensor:
        """NaN once a linearised law has failed: that is no reason to end another's run."""
        try:
            if not self._lost:
                return self._play_twin(time, steps, references, disturbances)
        except ValueError as error:
            if not isinstance(self._law, LinearisedLaw):
                raise
            self._lost = True
            warnings.warn(
                f"regret and excess cost are NaN after step {time}, as LQG for the linearised "
                f"plant failed ({error}). Give NonlinearFleet a `reference` law of your own",
                stacklevel=5,
            )
        return torch.full_like(self.twin[:, 0], torch.nan)

    def _play_twin(
        self, time: int, steps: int, references: Signals, disturbances: Signals
    ) -> Tensor:
        fleet, plant, law, rows = self._fleet, self._plant, self._law, []
        for t, noise in enumerate(plant.noise(time, steps).unbind(1)):
            y = self.twin[:, : fleet.state_dim]
            u = law.act(y, at(references, t), at(disturbances, t))
            if isinstance(fleet, NonlinearFleet):  # a linear fleet's optimum knows no limits
                u = fleet._saturate(u)
            rows.append(torch.cat([y, u], 1))
            self.twin = plant.step(self.twin, u, noise, time + t, at(disturbances, t))
            check_bounded(self.twin, time + t + 1, " under the law that regret is measured against")
            law.observe(y, u, self.twin[:, : fleet.state_dim])
        return (self._squares(torch.stack(rows, 1), references) * self._cost).sum((1, 2))

    def state_dict(self) -> dict[str, Any]:
        law = self._law and self._law.state_dict()
        return {"predicted": self._predicted, "lost": self._lost, "law": law}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._predicted, self._lost = state["predicted"], state["lost"]
        if self._law is not None:
            self._law.load_state_dict(state["law"])
