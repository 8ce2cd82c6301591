"""Plants given by a batched step function."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base._checks import ArrayLike, as_tensor, check_shape, checked
from .._base._problem import Limits
from ..solve._affine import affine_terms, descend, steady_state
from ..solve._lqr import lqr
from ._fleet import Fleet
from ._hardware import Hardware, measure_shape
from ._informed import GivenLaw, LinearisedLaw
from ._reference import check_follows


class NonlinearFleet(Fleet):
    """`x⁺ = step(x, u) + G d + w` for each agent, at the cost `xᵀQx + uᵀRu` per step.

    There is no K* here. Regret is the cost less that of `reference`, which drives a twin of the
    fleet from the same first state through the same noise. It can be negative.

    To follow a set point, the default law linearises there, at most every 16 steps, and cannot plan
    a swing-up. If it fails, it warns, and regret is NaN from then on.

    Args:
        step: maps states (H, dx) and inputs (H, du) to the next states (H, dx). It keeps no state.
        K0: (H, du, dx) gains that stabilise near the origin, for `u = K0 x`.
        reference: maps states (H, dx) to inputs (H, du). By default it is the control law of
            `AdaptiveLQR`, told the true `step`. With `hardware` it gets the measurements, and the
            default is LQG for the linearised plant. To follow a set point or a preview r, it is
            called with `reference=r`, and the default is that LQG too. So it is under a
            disturbance, of which a law of your own is not told.

    The other arguments are those of `LinearFleet`.
    """

    def __init__(
        self,
        step: Callable[[Tensor, Tensor], ArrayLike],
        Q: ArrayLike,
        R: ArrayLike,
        noise_std: ArrayLike,
        K0: ArrayLike,
        *,
        noise_correlation: ArrayLike | None = None,
        x0: ArrayLike = 0.0,
        input_limits: Limits | None = None,
        reference: Callable[..., ArrayLike] | None = None,
        hardware: Hardware | None = None,
        G: ArrayLike | None = None,
    ) -> None:
        K0 = checked("K0", K0, ("H", "du", "dx"))
        dx = measure_shape(hardware, K0.shape[2])[1]
        super().__init__(Q, R, noise_std, K0, noise_correlation, x0, input_limits, hardware, dx, G)
        if not callable(step):
            raise ValueError(f"step: expected a function of (x, u), found {type(step).__name__}")
        if not (reference is None or callable(reference)):
            raise ValueError(f"reference: expected a function of x, found {reference!r}")
        self._step, self._reference = step, reference
        checked("step(x, u)", step(self.x0.clone(), 0 * self.R[:, 0]), self.x0.shape)

    @cached_property
    def _precision(self) -> torch.dtype:
        """That in which `step` answers."""
        found = getattr(self._step(self.x0.clone(), 0 * self.R[:, 0]), "dtype", None)
        return torch.float32 if found in (torch.float32, "float32") else torch.float64

    @property
    def _nudge(self) -> float:
        """Slopes are differences, which must stand clear of the step's round-off."""
        return 1e-2 if self._precision is torch.float32 else 1e-6

    def __getitem__(self, agents: Any) -> "NonlinearFleet":
        """Some of the agents. `step` still runs on the whole fleet, with the others at rest."""
        agents = self._chosen(agents)
        if len(agents.unique()) != len(agents):
            raise ValueError("agents: expected each agent at most once, found one repeated")

        def padded(part: Tensor) -> Tensor:
            return part.new_zeros(self.agents, *part.shape[1:]).index_copy(0, agents, part)

        def step(x: Tensor, u: Tensor) -> Tensor:
            return self.step(padded(x), padded(u))[agents].to(self._precision)

        def law(x: Tensor, reference: Tensor | None = None) -> Tensor:
            given = self._informed(reference is not None)
            return given.act(padded(x), None if reference is None else padded(reference))[agents]

        return NonlinearFleet(step, reference=self._reference and law, **self._options(agents))

    def step(
        self, x: ArrayLike, u: ArrayLike, time: int = 0, disturbance: ArrayLike | None = None
    ) -> Tensor:
        x, u = self._state_and_input(x, u)
        x_next = as_tensor("step(x, u)", self._step(x.clone(), u.clone()), x).detach()
        check_shape("step(x, u)", x_next, x.shape)
        return self._pushed(x_next, disturbance)

    def reference(self, x: Tensor) -> Tensor:
        """(H, du): the inputs that regret is measured against, at the states `x` (H, dx)."""
        if self._reference is not None:
            return checked("reference(x)", self._reference(x), self.R.shape[:2], like=x)
        if self.hardware is not None:
            raise ValueError("reference: with hardware the default law has a state of its own")
        K, k, P, p = self._law
        linear = (K @ x[..., None])[..., 0] + k
        return descend(self._steps, x, linear, self.R, P, p, self._nudge)

    def _informed(self, tracks: bool, disturbed: bool = False) -> GivenLaw | LinearisedLaw:
        """The controller of the twin that regret is measured against."""
        if self._reference is None and (tracks or disturbed or self.hardware is not None):
            return LinearisedLaw(self, self._linearise)
        if self._reference is None or not tracks:
            return GivenLaw(self.reference, self.R)
        check_follows("NonlinearFleet(reference=)", self._reference)
        return GivenLaw(self._reference, self.R)

    def _steps(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack(
            [self.step(*pair) for pair in zip(x.unbind(1), u.unbind(1), strict=True)], 1
        )

    def _linearise(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A, B and the drift at `point` (H, dx + du), by central differences."""
        dx, size = self.x0.shape[1], self._nudge * (1 + point.abs())
        above, below = (point[:, None] + sign * size.diag_embed() for sign in (1, -1))
        above, below = (self._steps(z[..., :dx], z[..., dx:]) for z in (above, below))
        slopes = (above - below).mT / (2 * size[:, None])
        drift = self.step(point[:, :dx], point[:, dx:]) - (slopes @ point[..., None])[..., 0]
        return slopes[..., :dx], slopes[..., dx:], drift

    @cached_property
    def _law(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """K, k, P and p of the linearisation where that law brings each agent to rest."""
        point = self.K0.new_zeros(self.agents, self.state_dim + self.input_dim)
        for _ in range(10):
            A, B, drift = self._linearise(point)
            K, P, _ = lqr(A, B, self.Q, self.R)
            k, p = affine_terms(A, B, drift, self.R, K, P)
            x = steady_state(A, B, drift, K, k)
            before, point = point, torch.cat([x, (K @ x[..., None])[..., 0] + k], 1)
            if torch.allclose(point, before, rtol=1e-4):
                break
        return K, k, P, p
