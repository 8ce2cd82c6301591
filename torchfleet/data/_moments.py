"""Per-agent sums: all that a fit needs to know of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base._linalg import eye_like, pinv_psd
from ._psi import same_map


@dataclass(frozen=True, eq=False)
class Moments:
    """Each agent's sums over its rows of `v vᵀ`, for `v = [ψ(x, u); x_next]`.

    Get them from `Transitions.moments`. They add with `+`, and `moments[agents]` selects agents.

    Attributes:
        gram: (H, n + dx, n + dx), in float64.
        count: (H,) rows behind each agent's sums.
        state_dim, input_dim: dx and du.
        fingerprint: identifies the feature map; None for `ψ = [x; u]`.
        disturbances: how many of the inputs, from the first, cannot be steered.
    """

    gram: Tensor
    count: Tensor
    state_dim: int
    input_dim: int
    fingerprint: Tensor | None = None
    disturbances: int = 0

    @property
    def zz(self) -> Tensor:
        """(H, n, n): Σ ψψᵀ."""
        return self.gram[:, : -self.state_dim, : -self.state_dim]

    @property
    def yz(self) -> Tensor:
        """(H, dx, n): Σ x_next ψᵀ."""
        return self.gram[:, -self.state_dim :, : -self.state_dim]

    @property
    def yy(self) -> Tensor:
        """(H, dx, dx): Σ x_next x_nextᵀ."""
        return self.gram[:, -self.state_dim :, -self.state_dim :]

    @property
    def plain(self) -> bool:
        """Whether ψ has no more features than `[x; u; 1]`."""
        return self.zz.shape[1] <= self.state_dim + self.input_dim + 1

    @cached_property
    @torch.inference_mode(False)  # what is kept may meet autograd later
    def means(self) -> "Means":
        """The same as means over rows, kept because a training loop asks at every step."""
        rows = self.count.clamp(min=1)[:, None, None]
        agents = self.count.count_nonzero().clamp(min=1)
        energy = (self.yy / rows).diagonal(dim1=1, dim2=2).sum() / agents
        sigma, cross = (self.zz / rows).contiguous(), (self.yz / (agents * rows)).mT.contiguous()
        return Means(sigma, self.count, sigma / agents, cross, energy)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Leave out the cached `means`, which older versions laid out differently."""
        state = {"disturbances": 0} | state
        vars(self).update({field.name: state[field.name] for field in fields(self)})

    def __len__(self) -> int:
        return self.count.shape[0]

    def __getitem__(self, agents: Any) -> "Moments":
        gram = self.gram[agents].reshape(-1, *self.gram.shape[1:])
        return replace(self, gram=gram, count=self.count[agents].reshape(-1))

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        self._check_alike(other)
        if len(self) != len(other):
            raise ValueError(f"moments: expected {len(self)} agents, found {len(other)}")
        return replace(self, gram=self.gram + other.gram, count=self.count + other.count)

    def __radd__(self, other: int) -> "Moments":
        return self if other == 0 else NotImplemented  # so that sum() works

    def only(self, agents: Tensor) -> "Moments":
        """The same fleet, with no rows for the agents whose flag (H,) is False."""
        gram = torch.where(agents[:, None, None], self.gram, 0)
        return replace(self, gram=gram, count=self.count * agents)

    def newest(self, dx: int) -> "Moments":
        """Of windows: the sums that predict only the first `dx` states, from all of them."""
        width, past = self.zz.shape[1] + dx, self.state_dim - dx
        gram = self.gram[:, :width, :width]
        return replace(self, gram=gram, state_dim=dx, input_dim=self.input_dim + past)

    @staticmethod
    def join(parts: Sequence["Moments"]) -> "Moments":
        """One fleet from the agents of several."""
        for part in parts[1:]:
            parts[0]._check_alike(part)
        gram, count = torch.cat([p.gram for p in parts]), torch.cat([p.count for p in parts])
        return replace(parts[0], gram=gram, count=count)

    def _check_alike(self, other: "Moments") -> None:
        dims, found = (self.state_dim, self.input_dim), (other.state_dim, other.input_dim)
        if dims != found:
            raise ValueError(f"moments: expected (states, inputs) = {dims}, found {found}")
        if self.disturbances != other.disturbances:
            raise ValueError(
                f"moments: expected {self.disturbances} disturbances among the inputs, found "
                f"{other.disturbances}"
            )
        if not same_map(self.fingerprint, other.fingerprint):
            raise ValueError(
                "moments: expected sums from one feature map, found different maps, or a map "
                "that changed in between"
            )


@dataclass(frozen=True, eq=False)
class Covariance:
    """Each agent's mean of ψψᵀ, (H, n, n), over its `count` (H,) rows."""

    sigma: Tensor
    count: Tensor

    @cached_property
    def inverse(self) -> Tensor:
        return pinv_psd(self.sigma)

    def to(self, like: Tensor) -> "Covariance":
        if like.dtype == self.sigma.dtype and like.device == self.sigma.device:
            return self
        return Covariance(self.sigma.to(like), self.count.to(like))


@dataclass(frozen=True, eq=False)
class Means(Covariance):
    """Also the means of ψψᵀ, `ψ x_nextᵀ` and ‖x_next‖² as the loss weighs them.

    Attributes:
        curvature, cross: (H, n, n) and (H, n, dx), over the number of agents with rows.
        energy: the mean over those agents.
    """

    curvature: Tensor
    cross: Tensor
    energy: Tensor

    @cached_property
    def filled(self) -> Tensor:
        """`curvature`, or the identity for an agent without rows, whose head is zero either way.

        That spares it the slow pseudo-inverse.
        """
        return self.curvature + (self.count == 0)[:, None, None] * eye_like(self.sigma)
