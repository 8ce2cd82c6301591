"""The model `x⁺ = unvec(Φθ) ψ(x, u)`, and Algorithm 2."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._base._checks import ArrayLike, as_tensor, check_shape, whole_number
from .._base._limits import check_agents, check_dims, check_numbers
from .._base._random import normal
from ..data._form import Form
from ..data._moments import Means, Moments
from ..data._psi import (
    evaluating,
    feature_count,
    fingerprint,
    is_trainable,
    jacobian,
    map_name,
    psi,
    same_map,
)
from ..data._transitions import Transitions
from ..data._values import check_values
from ._adapt import adapt_runs, adapt_steps
from ._basis import subspace_distance, thin_qr, unvec, vec
from ._packing import pack, unpack
from ._passes import watched_weights
from ._quadratic import best_heads, moment_loss
from ._run_prior import RunPrior
from ._runs import Rows, free_run
from .bayes._family import Family


class SharedDynamics(nn.Module):
    """`x⁺ = unvec(Φθ⁽ʰ⁾) ψ(x, u)` for each agent h: one basis Φ, and a small head θ each.

    By default `ψ = [x; u]`, so that `unvec(Φθ) = [A B]`. `vec` stacks columns.

    Args:
        features: any `nn.Module` with `forward(x, u) -> (..., n)`. It becomes a submodule.
        seed: fixes the random start of `phi` and `theta`.

    Attributes:
        phi: (dx n, rank) parameter; orthonormal when new, and after `DFW` or `fit`.
        theta: (H, rank) parameter.
        residual: (H, dx, n) buffer added to `unvec(Φθ)`, for agents that left the subspace.
        delays, feedthrough: as `fit` was given them, or found them. With either, the state of
            `forward`, `matrices` and `state_dim` is a window of past rows, which `simulate`,
            `loss`, `fit_heads` and `adapt` build from rows as they were logged.
        disturbances: how many of the inputs, from the first, are measured but cannot be steered.
            Wherever the model takes u or gives B, they are part of it: `[d; u]` and `[G B]`.
    """

    residual: Tensor

    def __init__(
        self,
        state_dim: int,
        input_dim: int,
        rank: int,
        agents: int,
        features: nn.Module | None = None,
        *,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.state_dim, self.input_dim = check_dims(state_dim, input_dim)
        self.agents = check_agents("agents", agents)
        self.feature_dim = feature_count(features, state_dim, input_dim)
        size = self.state_dim * self.feature_dim
        self.rank = whole_number("rank", rank, 1, size)
        check_numbers("agents and rank", max(self.agents, self.rank), size)
        self.phi = nn.Parameter(thin_qr(normal(seed, "phi", size, rank))[0].contiguous())
        self.theta = nn.Parameter(normal(seed, "theta", agents, rank) / rank**0.5)
        self.register_buffer("residual", self.phi.new_zeros(agents, state_dim, self.feature_dim))
        self.features = None if features is None else features.double()
        self.disturbances = 0
        self._form = Form()
        self._family: Family | RunPrior | None = None  # the spread of the heads, if `fit` found it
        self._correlation_time = 1.0  # the rows for which an error lasted, in the fleet's logs

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 0.1.0 pickled DFW's record with the model.
        kept = {name: value for name, value in state.items() if name != "_tape"}
        super().__setstate__({"disturbances": 0, "_form": Form(), "_correlation_time": 1.0} | kept)

    @property
    def delays(self) -> int:
        return self._form.delays

    @property
    def feedthrough(self) -> bool:
        return self._form.feedthrough

    @property
    def _measured(self) -> int:
        """dx: how many entries of the state are learned. The rest only move along the window."""
        return self._form.measured(self.state_dim, self.input_dim)

    def extra_repr(self) -> str:
        names = ["state_dim", "input_dim", "rank", "agents", *(Form._fields * any(self._form))]
        names += ["disturbances"] * bool(self.disturbances)
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def weights(self) -> Tensor:
        """(H, dx, n): each agent's `unvec(Φθ) + residual`."""
        return unvec(torch.addmm(vec(self.residual), self.theta, self.phi.T), self.state_dim)

    def forward(self, x: ArrayLike, u: ArrayLike) -> Tensor:
        """The next state, for x (H, dx) and u (H, du), or x (H, T, dx) and u (H, T, du)."""
        x, u = as_tensor("x", x, self.phi), as_tensor("u", u, self.phi)
        check_shape("x", x, (self.agents, self.state_dim), (self.agents, "T", self.state_dim))
        check_shape("u", u, (*x.shape[:-1], self.input_dim))
        check_values("x", x)
        check_values("u", u)
        if x.ndim == 2:
            return self._predict(x[:, None], u[:, None])[:, 0]
        return self._predict(x, u)

    def simulate(self, x: ArrayLike, u: ArrayLike) -> Tensor:
        """(H, T, dx): the rows `x`, and then a free run. It is differentiable in everything.

        A run that overflows ends in infinities or NaN, with a warning.

        Args:
            x: (H, P, dx) the first P measured rows. The run starts from the last `1 + delays`.
            u: (H, T, du) an input for each row, from the first on.
        """
        dx, form = self._measured, self._form
        x, u = as_tensor("x", x, self.phi), as_tensor("u", u, self.phi)
        check_shape("x", x, (self.agents, "P", dx))
        check_shape("u", u, (self.agents, "T", self.input_dim))
        check_values("x", x)
        check_values("u", u)
        if not form.delays < (given := x.shape[1]) <= u.shape[1]:
            raise ValueError(
                f"x: expected at least {1 + form.delays} rows, for a model with {form.delays} "
                f"delays, and no more than the {u.shape[1]} of u, found {given}"
            )
        last = slice(given - 1 - form.delays, given)
        start = form.states(x[:, last], u[:, last])[:, 0]
        inputs = u[:, given:] if form.feedthrough else u[:, given - 1 : -1]
        path = free_run(self.weights()[:, :dx], self.features, form.window, start, inputs)
        if not path[:, -1].isfinite().all():
            warnings.warn(
                "simulate: a free run diverged. Unless the plant is unstable, fit the model to "
                "free runs, as with fit(horizon=50), or with fewer features",
                RuntimeWarning,
                stacklevel=2,
            )
        return torch.cat([x, path[:, 1:, :dx]], 1)

    def matrices(self) -> tuple[Tensor, Tensor]:
        """A (H, dx, dx) and B (H, dx, du). With features, the Jacobians at the origin."""
        both = self.weights()
        if self.features is not None:
            origin = both.new_zeros(1, self.state_dim + self.input_dim)
            both = both @ jacobian(self.features, origin, self.state_dim)[1]
        return both[..., : self.state_dim], both[..., self.state_dim :]

    def fit_heads(self, data: Transitions | Moments) -> None:
        """Algorithm 2: set each head to `Λ⁺ Φᵀ vec(Σ x⁺ψᵀ)`, with `Λ = Φᵀ(Σ ψψᵀ ⊗ I)Φ`.

        This clears `residual`. An agent with no rows gets a zero head.
        """
        check_settable(self, "fit_heads", "theta")
        self.theta.detach().copy_(best_heads(self.phi.detach(), self._means(data)))
        self.residual[:, : self._measured].zero_()

    def loss(self, data: Transitions | Moments, horizon: int = 1) -> Tensor:
        """Half the squared error: the mean over each agent's rows, then over agents.

        Agents with no rows are left out of the mean.

        Args:
            horizon: each unbroken stretch of rows is cut into free runs of so many steps.
        """
        if whole_number("horizon", horizon) > 1 or isinstance(data, Transitions):
            data = self._rows(data)
            x, u, x_next = (t.to(self.phi) for t in (data.x, data.u, data.x_next))
            mask = data.mask.to(x.device)
            if horizon == 1:
                errors = (self._predict(x, u, mask) - x_next).square().sum((1, 2))
            else:
                errors = self._run_errors(Transitions._trusted(x, u, x_next, mask), horizon)
            rows = mask.sum(1)
            return (errors / rows.clamp(min=1)).sum() / (2 * rows.count_nonzero().clamp(min=1))
        means, phi = self._means(data), self.phi
        if torch.is_grad_enabled() and is_trainable(self.features):
            raise ValueError(
                f"data: expected Transitions, found Moments, which carry no gradient to the "
                f"trainable map {map_name(self.features)}; or freeze it with requires_grad_(False)"
            )
        weights = watched_weights(self, vec(self.residual), self.theta, phi, means)[0]
        return moment_loss(weights, means).to(phi.dtype)

    @torch.inference_mode(False)  # the new model may be trained
    def adapt(self, data: Transitions | Moments) -> "SharedDynamics":
        """A model for new agents: a copy of Φ and ψ, with their heads fitted to `data`.

        A model from `fit` or the default controller knows how heads are spread, and uses that as
        a prior, so an agent with no rows gets the fleet's mean. One that was fitted to free runs
        adapts to free runs. Otherwise, or once Φ or ψ has been trained further, this is
        Algorithm 2.
        """
        data = self._modelled(data, any_agents=True)
        features, dx = copy.deepcopy(self.features), self._measured
        model = SharedDynamics(self.state_dim, self.input_dim, self.rank, len(data), features)
        model.to(self.phi).eval().phi.data.copy_(self.phi)
        model.residual[:, dx:] = self.residual[:1, dx:]
        model._form, model._family = self._form, self._prior()
        model.disturbances = self.disturbances
        model._correlation_time = usual = self._correlation_time
        device = (data.x if isinstance(data, Transitions) else data.gram).device
        prior = unpack(pack(model._family), device)
        if prior is None:
            model.fit_heads(data)
        elif isinstance(prior, RunPrior):
            rows = Rows.of([self._rows(data, any_agents=True)], dx)
            model._set_weights(*adapt_runs(prior, rows, features, self._form.window, usual))
        else:
            data = moments_of(data, features) if isinstance(data, Moments) else data
            model._set_weights(*adapt_steps(prior, data, features, usual))
        return model

    def _prior(self) -> Family | RunPrior | None:
        """The learned spread of the heads, unless the Φ or ψ that it describes has changed."""
        family = self._family
        if family is None:
            return None
        tolerance = torch.finfo(self.phi.dtype).eps ** 0.5
        mark = fingerprint(self.features, self.state_dim, self.input_dim)
        same_phi = subspace_distance(self.phi, padded(family.phi, self)) <= 10 * tolerance
        return family if same_phi and same_map(family.fingerprint, mark, tolerance) else None

    def _spread(self) -> Family | None:
        """`_prior`, if it is one for one-step errors, as controllers need."""
        prior = self._prior()
        return prior if isinstance(prior, Family) else None

    @torch.no_grad()
    def _set_weights(self, weights: Tensor, shared: Tensor) -> None:
        """Make the learned rows of `weights()` equal `weights`. The heads take up `shared`."""
        dx = self._measured
        phi = vec(unvec(self.phi.T, self.state_dim)[:, :dx]).T.to(weights)
        theta = torch.linalg.solve(phi.T @ phi, phi.T @ vec(shared).T).T
        self.theta.copy_(theta)
        self.residual[:, :dx] = weights - unvec(theta @ phi.T, dx)

    def _run_errors(self, data: Transitions, horizon: int) -> Tensor:
        """(H,) the sums of squared errors of free runs."""
        dx, window = self._measured, self._form.window
        with torch.no_grad(), evaluating(self.features):  # a DFW scales its step by these
            z = psi(self.features, data.x, data.u, data.mask)
        weights = watched_weights(self, vec(self.residual), self.theta, self.phi, z, data.mask)[0]
        weights = unvec(weights, self.state_dim)[:, :dx]
        total = 0 * weights[:, 0, 0]
        for runs in Rows.of([data], dx).runs(horizon):
            # Past its end a run is held at the measurement, or it might overflow unseen.
            reach = torch.where(runs.mask, torch.inf, 0)[..., None].to(weights)
            errors = runs.path(weights, self.features, window, reach)[:, 1:, :dx] - runs.measured
            total = total.index_add(0, runs.owner, errors.square().sum((1, 2)))
        return total

    def _predict(self, x: Tensor, u: Tensor, mask: Tensor | None = None) -> Tensor:
        z = psi(self.features, x, u, mask)
        if z.shape[-1] != self.feature_dim:
            raise ValueError(
                f"features ({map_name(self.features)}): expected {self.feature_dim} features, "
                f"as when the model was made, found {z.shape[-1]}"
            )
        offset = vec(self.residual)
        weights, use = watched_weights(self, offset, self.theta, self.phi, z.detach(), mask)
        prediction = z @ weights.view(self.agents, z.shape[-1], self.state_dim)
        if use is not None and mask is None:
            use.follow(prediction)
        return prediction

    def _modelled(
        self, data: Transitions | Moments, any_agents: bool = False
    ) -> Transitions | Moments:
        """`data` with the model's own states: windows, if it has delays or feedthrough."""
        if not isinstance(data, (Transitions, Moments)):
            raise ValueError(f"data: expected Transitions or Moments, found {type(data).__name__}")
        # Rows that were stacked by hand, and a model that was built by hand, state no count.
        if self.disturbances and data.disturbances not in (0, self.disturbances):
            raise ValueError(
                f"data: expected {self.disturbances} disturbances among the inputs, found "
                f"{data.disturbances}"
            )
        found = (len(data), data.state_dim, data.input_dim)
        expected = (len(data) if any_agents else self.agents, self._measured, self.input_dim)
        if found == (expected[0], self.state_dim, self.input_dim):
            return data
        if found != expected:
            raise ValueError(f"data: expected (agents, states, inputs) = {expected}, found {found}")
        return self._form.rows(in_order(data))

    def _rows(self, data: Transitions | Moments, any_agents: bool = False) -> Transitions:
        return in_order(self._modelled(data, any_agents))

    def _means(self, data: Transitions | Moments) -> Means:
        moments, device = moments_of(self._modelled(data), self.features), self.residual.device
        if moments.gram.device != device:
            moments = replace(moments, gram=moments.gram.to(device), count=moments.count.to(device))
        return moments.means


def in_order(data: Transitions | Moments) -> Transitions:
    if isinstance(data, Moments):
        raise ValueError(
            "data: expected Transitions, found Moments, which have lost the order of the rows that "
            "delays, feedthrough and a horizon need"
        )
    return data


def padded(phi: Tensor, model: SharedDynamics) -> Tensor:
    """A basis of the model's learned rows, with zeros for the rest of its window."""
    rows = unvec(phi.T, model._measured)
    return vec(pad(rows, (0, 0, 0, model.state_dim - model._measured))).T


def check_settable(model: SharedDynamics, who: str, *names: str) -> None:
    """Raise if one of `names` is computed from other tensors, so that setting it would be lost."""
    for name in names:
        if name not in model._parameters and name not in model._buffers:
            raise ValueError(
                f"model.{name}: expected a plain parameter, which {who} can set, found one that "
                "is parametrized or pruned; remove that, or train it with another optimizer"
            )


def unshared(dx: int, du: int, agents: int, features: nn.Module | None) -> SharedDynamics:
    """The model of full rank, with Φ = I: each head is all of its agent's vec(W)."""
    size = dx * feature_count(features, dx, du)
    model = SharedDynamics(dx, du, size, agents, features)
    model.phi.data.copy_(torch.eye(size, device=model.phi.device))
    return model


def moments_of(data: Transitions | Moments, features: nn.Module | None) -> Moments:
    """The moments of `data` under `features`. Ready ones must come from this very map."""
    if isinstance(data, Transitions):
        return data.moments(features)
    if not same_map(data.fingerprint, fingerprint(features, data.state_dim, data.input_dim)):
        raise ValueError(
            f"data: expected moments of the features {map_name(features)} as they are now, found "
            "moments of another map, or of one that has changed since; pass the Transitions, or "
            "data.moments(features)"
        )
    return data
