"""Linear plants with known truth."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base._checks import ArrayLike, as_tensor, check_shape, checked, name_agents, whole_number
from .._base._linalg import diagonal
from .._base._problem import Limits
from ..model._basis import span, thin_qr, vec
from ..solve._lqr import lqr
from ..solve._lyapunov import is_stable
from ._fleet import Fleet
from ._hardware import Hardware, measure_shape
from ._lqg import LQG, Optimum
from ._rollout import rollout


class Phase(NamedTuple):
    """The dynamics from step `start` on, and what their optimal control costs."""

    start: int
    A: Tensor
    B: Tensor
    optimum: Tensor  # (H,) J(K*)
    excess: Tensor  # (H, dx + du, dx + du): the excess cost as a quadratic form in [x; u]


class LinearFleet(Fleet):
    """`x⁺ = A x + B u + G d + w` for each agent, at the cost `xᵀQx + uᵀRu` per step.

    Args:
        A, B: (H, dx, dx) and (H, dx, du).
        Q, R: (dx, dx) and (du, du), with or without the agent axis.
        noise_std: of the Gaussian w: a number, (dx,) or (H, dx). Zeros are allowed.
        K0: (H, du, dx) or (du, dx) gains that stabilise, for `u = K0 x`; zero by default.
        noise_correlation: (dx, dx) or (H, dx, dx); none by default.
        x0: the first state: a number, (dx,) or (H, dx).
        input_limits: inputs saturate at this bound on |u|, or at a tuple (low, high); each a
            number, (du,) or (H, du).
        changes: `{step: (A, B)}`: the dynamics that hold once that many steps have been taken.
        phi: the true basis; by default an orthonormal basis of the span of every `vec([A B])`.
        hardware: sensors and actuators. `Q` and `K0` are then for the measurement, `R` and
            `input_limits` for the command, and there is no `phi`.
        check_K0: False lets through a K0 that does not stabilise.
        G: (H, dx, nd) or (dx, nd), for measured disturbances d, which `step` and `simulate` take.

    `fleet[agents]` is the fleet of some of the agents, with the same basis.
    """

    _check_K0 = True

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        noise_std: ArrayLike,
        K0: ArrayLike | None = None,
        *,
        noise_correlation: ArrayLike | None = None,
        x0: ArrayLike = 0.0,
        input_limits: Limits | None = None,
        changes: Mapping[int, tuple[ArrayLike, ArrayLike]] | None = None,
        phi: ArrayLike | None = None,
        hardware: Hardware | None = None,
        check_K0: bool = True,
        G: ArrayLike | None = None,
    ) -> None:
        single = getattr(A, "dtype", None) in (torch.float32, "float32")
        A = as_tensor("A", A)
        check_shape("A", A, ("H", "dx", "dx"))
        agents, dx, _ = A.shape
        self.A = checked("A", A, (agents, dx, dx)).detach().clone()
        self.B = checked("B", B, (agents, dx, "du"), like=A).detach().clone()
        shape = (agents, self.B.shape[2], measure_shape(hardware, dx)[0])
        gain = A.new_zeros(shape) if K0 is None else checked("K0", K0, shape, shape[1:], like=A)
        gain = gain.expand(shape)
        super().__init__(
            Q, R, noise_std, gain, noise_correlation, x0, input_limits, hardware, dx, G
        )
        self._check_K0 = check_K0
        self._check_gain(self.A, self.B, "K0", given=K0 is not None)

        if not isinstance(changes, Mapping | None):
            raise ValueError(f"changes: expected {{step: (A, B)}}, found {type(changes).__name__}")
        self.changes: dict[int, tuple[Tensor, Tensor]] = {}
        for step, pair in sorted((changes or {}).items()):
            name = f"changes[{whole_number('changes (step)', step)}]"
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(f"{name}: expected a pair (A, B), found {type(pair).__name__}")
            new_A = checked(f"{name} A", pair[0], self.A.shape, like=A).detach().clone()
            new_B = checked(f"{name} B", pair[1], self.B.shape, like=A).detach().clone()
            self._check_gain(new_A, new_B, f"K0 after {name}", given=K0 is not None)
            self.changes[int(step)] = new_A, new_B

        if hardware is not None:
            if phi is not None:
                raise ValueError("phi: expected none with hardware, which hides the plant's basis")
        elif phi is None:
            self.phi = self._span(2.0**-23 if single else 2.0**-46)
        else:
            self.phi = span(checked("phi", phi, (dx * (dx + shape[1]), "rank"), like=A).detach())

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "LinearFleet":
        """The fleet in a `.npz` (agents first) or `.mat` file (agents last).

        `A` and `B` are required. `Q` and `R` default to the identity, `K0` to zero and `noise_std`
        to 0.1. A matrix with no agent axis holds for every agent.
        """
        from ..io._fleets import read_fleet  # SciPy is slow to import

        arguments = read_fleet(path)
        try:
            return cls(**arguments)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    def __getitem__(self, agents: Any) -> "LinearFleet":
        agents = self._chosen(agents)
        changes = {step: (A[agents], B[agents]) for step, (A, B) in self.changes.items()}
        options: dict[str, Any] = self._options(agents) | {"check_K0": self._check_K0}
        return LinearFleet(self.A[agents], self.B[agents], changes=changes, phi=self.phi, **options)

    def step(
        self, x: ArrayLike, u: ArrayLike, time: int = 0, disturbance: ArrayLike | None = None
    ) -> Tensor:
        (x, u), (A, B) = self._state_and_input(x, u), self._dynamics(time)
        x_next = torch.baddbmm(B.bmm(u[..., None]), A, x[..., None])[..., 0]
        return self._pushed(x_next, disturbance)

    def lqg(self) -> LQG:
        """The optimal controller, told everything, for one run of `simulate`.

        It is the steady Kalman filter, corrected by the current measurement, and the LQR gain.
        With no hardware that is K*. It takes rounding for white noise, and ignores input limits.
        """
        return LQG(self._optimum, self._first(), self.K0)

    def _block(self, K: Tensor, s: Tensor, v: Tensor, noise: Tensor, time: int) -> Tensor:
        """Rows `[s; u; s_next]` of as many steps as `v` has, under `u = K y + v`."""
        if self._wiring is None:
            return rollout(*self._dynamics(time), K, s, v, noise)
        A, B, *_ = self._optimum(time).system
        K = torch.nn.functional.pad(K, (0, s.shape[1] - self.state_dim))
        return rollout(A, B, K, s, v, noise @ self._wiring.mixing().mT)

    def _start(self, time: int) -> int:
        """The step from which the dynamics at `time` have held."""
        return max((start for start in self.changes if start <= time), default=0)

    def _dynamics(self, time: int) -> tuple[Tensor, Tensor]:
        return self.changes.get(self._start(time), (self.A, self.B))

    def _optimum(self, time: int) -> Optimum:
        return self._optima[self._start(time)]

    @cached_property
    def _optima(self) -> dict[int, Optimum]:
        pairs = {0: (self.A, self.B)} | self.changes
        return {step: Optimum(self._system(*pair), self.Q, self.R) for step, pair in pairs.items()}

    def _phase(self, time: int) -> Phase:
        return next(phase for phase in reversed(self._phases) if phase.start <= time)

    @cached_property
    def _phases(self) -> list[Phase]:
        phases = []
        for start, (A, B) in ({0: (self.A, self.B)} | self.changes).items():
            K, P, _ = lqr(A, B, self.Q, self.R)
            deviation = torch.cat([-K, torch.ones_like(self.R[:, 0]).diag_embed()], 2)
            excess = deviation.mT @ (self.R + B.mT @ P @ B) @ deviation
            phases.append(Phase(start, A, B, diagonal(P @ self.noise).sum(1), excess))
        return phases

    def _check_gain(self, A: Tensor, B: Tensor, name: str, given: bool) -> None:
        if not self._check_K0:
            return
        A, B, *_ = self._system(A, B)
        feedback = torch.nn.functional.pad(B @ self.K0, (0, A.shape[1] - self.state_dim))
        unstable = ~is_stable(A + feedback)
        if not unstable.any():
            return
        hint = "" if given else ". With no K0 the gain is zero, so give one for an unstable plant"
        if is_stable((A - feedback)[unstable]).all():
            hint = ". -K0 would: torchfleet plays u = K x, but MATLAB and python-control u = -K x"
        raise ValueError(
            f"{name}: expected gains that stabilise, found that they do not stabilise "
            f"{name_agents(unstable)}{hint}. To simulate that, pass check_K0=False"
        )

    def _span(self, eps: float) -> Tensor | None:
        pairs = [(self.A, self.B), *self.changes.values()]
        systems = torch.cat([vec(torch.cat(pair, 2)) for pair in pairs]).T
        if not systems.any():
            return None
        # Judge the rank with every entry at the same size, so that units do not decide it.
        size = systems.abs().amax(1, keepdim=True)
        size = torch.where(size > 20 * eps * size.max(), size, size.max())
        return thin_qr(size * span(systems / size, eps))[0]
