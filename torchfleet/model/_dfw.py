"""De-bias and Feature Whiten: the step on Φ in Algorithm 3."""

import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._base._checks import one_of, real_number
from .._base._group import Group, agreed_sums, check_agreement, check_group, fleet_sum, is_first
from .._base._linalg import eye_like, full_precision, has_values, pinv_psd, solve_psd
from ..data._psi import digest
from ._basis import thin_qr
from ._dynamics import SharedDynamics, check_settable
from ._gauss_newton import curvature_sums, gauss_newton
from ._record import Record
from ._shares import Shares

_PRECONDITIONERS = "agent", "fleet"


class DFW(torch.optim.Optimizer):
    """`Φ ← QR(Φ - lr · meanₕ (Σ⁽ʰ⁾ ⊗ I)⁺ ∇⁽ʰ⁾)`: whiten each agent's gradient, average and step.

    It records each agent's gradient and feature covariance Σ during `backward`, so any
    loss on `model(x, u)` works, and the step scales with the loss as in SGD. Only `phi` descends;
    `theta` takes up the triangular factor of the QR, which so changes no prediction. What else is
    in `phi.grad`, such as a penalty's gradient, is whitened by the fleet's mean Σ.

    In a PyTorch loop:

    - Passes add up, and `zero_grad`, `clip_grad_norm_` and `GradScaler` act as with SGD. With `phi`
      frozen or no gradient, nothing moves.
    - A penalty's curvature is not counted, so lower `lr` for a stiff one. With only a penalty there
      is no Σ, and `step` raises. A pass inside `torch.func` counts as a penalty.
    - A `DFW` that is made after `backward` uses the latest pass. After several passes, or a
      penalty, that step is approximate and warns.
    - It refuses a parametrized or pruned `phi` or `theta`, as `fit_heads` does such a `theta`.
      Other optimizers and `save` take them.
    - After `model.float()`, `fit_heads` and the loss on moments stay in float64, against
      cancellation.
    - Without a `DFW`, autocast, `torch.func`, `torch.compile`, copies and pickles treat the model
      as any module.

    Over several processes, `step` raises if they differ in `lr`, Φ or the feature map. So start
    from one map and `all_reduce` its gradients, as `fit` does. With `DistributedDataParallel`, call
    the wrapper in your loss; the step is that of one process with all the data. Processes whose
    heads are equal are taken to hold different rows of the same agents, and exchange their
    gradients and Σ. For different agents prefer `group=`, since the wrapper wrongly averages
    `theta.grad` and broadcasts `residual`.

    Args:
        model: a `SharedDynamics`, or a `DistributedDataParallel` around one.
        preconditioner: `"agent"` is the paper's step. `"fleet"` multiplies the summed gradient
            by the pseudo-inverse of `meanₕ θθᵀ ⊗ Σ⁽ʰ⁾ ⊗ I`, so `lr=1` is least squares for Φ.
        group: a `torch.distributed` group over which the agents are spread. Each process's loss
            is the mean over its own agents. Φ starts as that of the first process.
    """

    def __init__(
        self,
        model: SharedDynamics | DistributedDataParallel,
        lr: float = 0.25,
        preconditioner: str = "agent",
        *,
        group: Group = None,
    ) -> None:
        if isinstance(model, DistributedDataParallel):
            group = cast(Group, model.process_group) if group is None else group
            model = model.module
        if not isinstance(model, SharedDynamics):
            raise ValueError(
                f"model: expected a SharedDynamics, found {type(model).__name__}; "
                "pass the model, not its parameters"
            )
        check_settable(model, "DFW", "phi", "theta")
        one_of("preconditioner", preconditioner, _PRECONDITIONERS)
        defaults = {"lr": real_number("lr", lr), "preconditioner": preconditioner}
        self._model, self._group = model, check_group(group)
        super().__init__([model.phi], defaults)
        if group is not None:
            check_agreement(
                group,
                rank=model.rank,
                basis_rows=len(model.phi),
                preconditioner=_PRECONDITIONERS.index(preconditioner),
            )
            model.phi.data.copy_(fleet_sum(group, model.phi * is_first(group)))
        self._record = Record.of(model)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_model": self._model, "_group": self._group}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._record = Record.of(self._model)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("param_group: DFW descends on phi alone; use a second optimizer")
        super().add_param_group(param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._record.clear()
        self.param_groups[0]["params"][0] = self._model.phi  # in case it has been replaced
        super().zero_grad(set_to_none)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure` may evaluate the loss again, and its result is returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad(), full_precision(self._model.residual):
            self._descend(self.param_groups[0])
        return loss

    def _descend(self, settings: dict[str, Any]) -> None:
        model, lr = self._model, real_number("lr", settings["lr"])
        check_settable(model, "DFW", "phi", "theta")
        phi, theta = model.phi, model.theta
        shares, remainder = None, None
        if phi.requires_grad and phi.grad is not None:
            shares, remainder = self._record.split(phi.grad)
        if self._record.late and remainder is not None and _matters(remainder, phi.grad):
            warnings.warn(
                "DFW was made after backward, and the latest pass explains only part of phi.grad. "
                "The step is approximate: make the DFW before the first backward",
                stacklevel=4,
            )
        direction = self._direction(shares, remainder, settings["preconditioner"], lr)
        if direction is None:
            return
        basis, triangle = thin_qr(phi.sub(direction.to(phi), alpha=lr))
        if has_values(phi) and not math.isfinite(triangle[-1, -1]):  # it depends on every column
            raise ValueError("DFW.step: expected a finite gradient in phi, found NaN or infinity")
        phi.copy_(basis)
        theta.copy_(theta @ triangle.T)

    def _direction(
        self, shares: Shares | None, remainder: Tensor | None, preconditioner: str, lr: float
    ) -> Tensor | None:
        """(p, r) the preconditioned gradient, or None if there is no gradient in any process."""
        model, by_agent = self._model, preconditioner == "agent"
        group = self._record.replicas if self._group is None else self._group
        if group is None and shares is not None and remainder is None and by_agent:
            return shares.whitened()

        # Each process's loss is a mean over its agents, so it is weighted by their number.
        phi, n = model.phi, model.feature_dim
        rest = torch.zeros_like(phi) if remainder is None else remainder
        unplaced = rest.any() & (shares is None)
        shares = shares or Shares.none(model.theta, len(phi), n)
        sigma, agents = shares.covariance.sigma, shares.covariance.count.count_nonzero()
        if by_agent:
            own, curvature = shares.whitened(), sigma.sum(0)
        else:
            own = shares.gradient
            curvature = curvature_sums(shares.second_moments(), sigma[:, None])
        agreed = {} if group is None else self._agreed(lr)
        own, rest, curvature, agents, unplaced = agreed_sums(
            group, agreed, own * agents, rest * agents, curvature, agents, unplaced
        )
        if has_values(phi) and unplaced:
            raise ValueError(
                "DFW.step: expected a backward pass through model.loss(data) or model(x, u) since "
                "zero_grad, found none. Without one there is no covariance to whiten phi.grad by: "
                "use another optimizer for a loss on model.matrices() alone"
            )
        if has_values(phi) and not agents:
            return None
        if by_agent:
            if has_values(phi) and rest.any():
                own = own + (pinv_psd(curvature / agents) @ rest.reshape(n, -1)).view_as(own)
            return own / agents
        # The rows of W share the curvature, so they are the columns of one right-hand side.
        dx, rank = model.state_dim, model.rank
        by_row = (own + rest).reshape(n, dx, rank).mT.reshape(1, n * rank, dx)
        solved = solve_psd(gauss_newton(curvature, eye_like(own)), by_row)
        return solved.reshape(n, rank, dx).mT.reshape(n * dx, rank)

    def _agreed(self, lr: float) -> dict[str, float]:
        """What must be the same in every process, if they are to keep one Φ for one ψ."""
        phi, features = self._model.phi, self._model.features
        parameters = () if features is None else features.parameters()
        return {
            "lr": lr,
            "phi.requires_grad": phi.requires_grad,
            "phi (a digest of it)": float(digest([phi], phi)),
            "features (a digest of the map's parameters; to train it, start from one map and "
            "all_reduce its gradients before each step)": float(digest(parameters, phi)),
        }


def _matters(remainder: Tensor, grad: Tensor | None) -> bool:
    assert grad is not None
    return bool(remainder.norm() > torch.finfo(grad.dtype).eps ** 0.5 * grad.norm())
