"""The optimal output feedback for a known linear system: what regret is measured against."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base._checks import ArrayLike, checked, name_agents
from .._base._linalg import diagonal, eye_like, symmetric
from ..solve._riccati import solve
from ._reference import NO_G, now
from ._wiring import System, times

_TINY = 1e-9  # the weight of a term that is there only to break ties


class Optimum:
    """`u = K ŝ + feedforward`, where `ŝ = s̄ + L (y - ȳ)` corrects the prediction s̄.

    Attributes:
        curvature: (H, du, du) `R + BᵀPB`, the price of leaving that input.
        cost: (H,) the mean of `yᵀQy + uᵀRu` that the noise causes.
    """

    def __init__(self, system: System, Q: Tensor, R: Tensor, solver: str = "auto") -> None:
        A, B, _, noise, _ = self.system = system
        dy = Q.shape[1]
        self._Q, self._R, self._C = Q, R, eye_like(A)[:dy].expand(len(A), -1, -1)
        self.K, self._P, ok = solve(A, B, self._C.mT @ Q @ self._C, R, solver)
        _require(ok, "the inputs cannot reach an unstable mode, or Q ignores a marginal one")
        self.curvature = R + B.mT @ self._P @ B
        self.L, self.cost = self._C.mT, diagonal(self._P @ noise).sum(1)
        if dy < A.shape[1]:
            price = _TINY * torch.where(self.cost > 0, self.cost, 1)[:, None, None]
            jitter = price * B @ torch.linalg.solve(self.curvature, B.mT)
            self.L, error = _kalman(A, self._C, noise, jitter, solver)
            self.cost += diagonal(self.curvature @ self.K @ error @ self.K.mT).sum(1)
        self._gains: dict[int, Tensor] = {}

    def correct(self, predicted: Tensor, y: Tensor) -> Tensor:
        return predicted + times(self.L, y - predicted[:, : y.shape[1]])

    def predict(self, s: Tensor, u: Tensor, disturbance: Tensor | None = None) -> Tensor:
        s = times(self.system.A, s) + times(self.system.B, u) + self.system.drift
        return s if disturbance is None else s + times(self.G, now(disturbance))

    @property
    def G(self) -> Tensor:
        """(H, n, nd), where nd may be 0."""
        return self.system.B[..., :0] if self.system.G is None else self.system.G

    @property
    def _pushes(self) -> Tensor:
        """What `[d; 1]` adds to the next state."""
        return torch.cat([self.G, self.system.drift[..., None]], 2)

    def _ahead(self, reference: Tensor | None, disturbance: Tensor | None) -> Tensor:
        """(H, N, dy + nd): `[r; d]` from now on. One that is None is zero, and the shorter held."""
        parts = []
        for signal, like in ((reference, self._Q), (disturbance, self.G)):
            signal = torch.zeros_like(like[:, 0]) if signal is None else signal
            parts.append(signal[:, None] if signal.ndim == 2 else signal)
        steps = torch.arange(max(part.shape[1] for part in parts), device=self._Q.device)
        return torch.cat([part[:, steps.clamp(max=part.shape[1] - 1)] for part in parts], 2)

    def rest(self) -> tuple[Tensor, Tensor]:
        """The maps from `[r; d; 1]` to the steady state and input that come nearest to `y = r`.

        Q says what is near, and R chooses among inputs that come equally near.
        """
        A, B, *_ = self.system
        du, dy = B.shape[2], self._Q.shape[1]
        # Under u = K s + v there is one steady state for each v, even if A has an integrator.
        s = torch.linalg.solve(eye_like(A) - A - B @ self.K, torch.cat([B, self._pushes], 2))
        u = self.K @ s
        u[..., :du] += eye_like(self._R)
        weighed = s[:, :dy, :du].mT @ self._Q
        normal = weighed @ s[:, :dy] + _TINY * u[..., :du].mT @ self._R @ u
        v = torch.linalg.solve(normal[..., :du], torch.cat([weighed, -normal[..., du:]], 2))
        v = torch.cat([v, eye_like(v.mT @ v)[dy:].expand(len(v), -1, -1)], 1)
        return s @ v, u @ v

    def feedforward(self, reference: Tensor | None, disturbance: Tensor | None = None) -> Tensor:
        """(H, du), for a set point (H, dy) or a preview (H, N, dy) whose last entry is held.

        It is optimal for `(y - r)ᵀQ(y - r) + (u - ū)ᵀR(u - ū)`, with ū the input of `rest` at r
        and d. The disturbance d has the same forms.
        """
        ahead = self._ahead(reference, disturbance)
        if (length := ahead.shape[1]) not in self._gains:
            self._gains = {length: self._preview_gain(length)}
        gain = self._gains[length]
        return times(gain[..., :-1], ahead.flatten(1)) + gain[..., -1]

    def _preview_gain(self, length: int) -> Tensor:
        A, B, *_ = self.system
        back, pushed = (A + B @ self.K).mT, self._P @ self._pushes
        effort = self._R @ self.rest()[1]
        # The cost-to-go is sᵀPs + 2 pᵀs, with p = slope [r; d; 1] + back p⁺.
        slope = torch.cat([-self._C.mT @ self._Q, back @ pushed], 2) - self.K.mT @ effort
        terms, reach = [effort], -B.mT
        for _ in range(length - 2):
            terms.append(reach @ slope)
            reach = reach @ back
        held = reach @ torch.linalg.solve(eye_like(A) - back, slope)
        terms = [*terms, held] if length > 1 else [effort + held]
        terms[0] = terms[0] - torch.nn.functional.pad(B.mT @ pushed, (self._Q.shape[1], 0))
        constant = torch.stack([term[..., -1:] for term in terms]).sum(0)
        gain = torch.cat([*(term[..., :-1] for term in terms), constant], 2)
        return torch.linalg.solve(self.curvature, gain)


def _kalman(
    A: Tensor, C: Tensor, noise: Tensor, jitter: Tensor, solver: str
) -> tuple[Tensor, Tensor]:
    """The steady gain L and the covariance of `s - ŝ`, when `y = C s` is known exactly.

    Some channels may follow from the others, so each is given a trace of noise of its own size.
    A marginal mode that no noise moves has no steady filter, so `jitter` is added to the noise.
    """
    reach = noise
    for _ in range(A.shape[1]):
        reach = noise + A @ reach @ A.mT
        if diagonal(reach)[:, : C.shape[1]].all():
            break
    size = torch.where(diagonal(reach) > 0, diagonal(reach), 1).diag_embed()
    trace = _TINY * C @ size @ C.mT
    _, spread, ok = solve(A.mT, C.mT, symmetric(noise + jitter), trace, solver)
    _require(ok, "the measurement does not show an unstable mode")
    L = torch.linalg.solve(C @ spread @ C.mT + trace, C @ spread).mT
    left = eye_like(A) - L @ C
    return L, left @ spread @ left.mT


def _require(ok: Tensor, cause: str) -> None:
    if not ok.all():
        raise ValueError(
            f"fleet: expected plants that feedback can stabilise, found that for "
            f"{name_agents(~ok)} {cause}"
        )


class LQG:
    """A controller that plays `optimum(time)`, from the known first state. It serves one run."""

    _disturbance: Tensor | None = None  # of the last `act`, for `observe`

    def __init__(self, optimum: Callable[[int], Optimum], first: Tensor, K0: Tensor) -> None:
        self._optimum, self._predicted, self._time = optimum, first.clone(), 0
        self._agents, self._du, self._dy = K0.shape

    def act(
        self, x: ArrayLike, reference: ArrayLike | None = None, disturbance: ArrayLike | None = None
    ) -> Tensor:
        """The inputs (H, du) for the measurements `x` (H, dy)."""
        optimum = self._optimum(self._time)
        if disturbance is not None and optimum.system.G is None:
            raise ValueError(NO_G)
        u = times(optimum.K, self._estimate(x))
        wanted = self._signal("reference", reference, self._dy)
        self._disturbance = self._signal("disturbance", disturbance, optimum.G.shape[2])
        if reference is None and disturbance is None:
            return u
        return u + optimum.feedforward(wanted, self._disturbance)

    def _signal(self, name: str, given: ArrayLike | None, size: int) -> Tensor | None:
        if given is None:
            return None
        shapes = (self._agents, size), (self._agents, "N", size), (size,)
        value = checked(name, given, *shapes, like=self._predicted).clone()
        return value.expand(self._agents, size) if value.ndim == 1 else value

    def observe(self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike) -> None:
        """Move the filter on by one step."""
        u = checked("u", u, (self._agents, self._du), like=self._predicted)
        optimum = self._optimum(self._time)
        self._predicted = optimum.predict(self._estimate(x), u, self._disturbance)
        self._time += 1

    def _estimate(self, x: ArrayLike) -> Tensor:
        y = checked("x", x, (self._agents, self._dy), like=self._predicted)
        return self._optimum(self._time).correct(self._predicted, y)

    def state_dict(self) -> dict[str, Any]:
        return {"predicted": self._predicted.clone(), "time": self._time}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._predicted = state["predicted"].to(self._predicted, copy=True)
        self._time = state["time"]
