"""The parts that make `AdaptiveLQR` the paper's Algorithm 1."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from .._base._checks import (
    ArrayLike,
    as_tensor,
    check_finite,
    check_shape,
    one_of,
    real_number,
    whole_number,
)
from .._base._group import fleet_sum
from .._base._linalg import eye_like
from ..data._moments import Moments
from ..data._psi import feature_count
from ..data._transitions import Transitions
from ..model._basis import span, thin_qr
from ..model._dfw import DFW
from ..model._dynamics import SharedDynamics, unshared
from ._parts import Design, Estimate, Learner, Safeguard, Schedule, Setup

Exploration = str | Iterable[float] | Callable[[int], float]


class DoublingSchedule(Schedule):
    """Epoch k ends at `τₖ = first_epoch · 2^(k-1)`, and explores with covariance `σₖ² I`.

    Args:
        exploration: the σₖ². `"experiment"` is `2^(-(k-1)/2)`; `"hard"` and `"easy"` are those of
            the regret theorems for systems that are hard and easy to identify. Or give a function
            of k, or a sequence, whose last value is kept once it runs out.
        rank: d_θ in the `"hard"` sequence.
        contraction, initial_distance: `ρ^N` and `d(Φ₀, Φ*)` in the theorems' last term.
    """

    def __init__(
        self,
        first_epoch: int = 30,
        exploration: Exploration = "experiment",
        rank: int = 1,
        contraction: float = 0.0,
        initial_distance: float = 0.0,
    ) -> None:
        self.first_epoch = whole_number("first_epoch", first_epoch)
        self.rank, self.contraction = rank, contraction
        self.initial_distance = real_number("initial_distance", initial_distance)
        if isinstance(exploration, str) or not (
            callable(exploration) or isinstance(exploration, Iterable)
        ):
            one_of("exploration", exploration, ("experiment", "hard", "easy"))
        elif not callable(exploration):
            exploration = [real_number("exploration", value) for value in exploration]
            if not exploration:
                raise ValueError("exploration: expected at least one variance, found none")
        self.sequence = exploration

    def settings(self) -> dict[str, Any]:
        sequence = "a function" if callable(self.sequence) else self.sequence
        return super().settings() | {"first_epoch": self.first_epoch, "exploration": sequence}

    def epoch_end(self, epoch: int, step: int) -> int:
        return self.first_epoch * 2 ** (epoch - 1)

    def variance(self, epoch: int) -> float:
        """σₖ² for k = `epoch`."""
        if callable(self.sequence):
            return real_number(f"exploration({epoch})", self.sequence(epoch))
        if isinstance(self.sequence, list):
            return self.sequence[min(epoch, len(self.sequence)) - 1]
        if self.sequence == "experiment":
            return 2 ** (-(epoch - 1) / 2)
        tau, agents = self.epoch_end(epoch, 0), self.setup.fleet_size
        basis_error = self.contraction ** (epoch - 1) * self.initial_distance
        if self.sequence == "easy":
            return max((tau * agents) ** -0.5, basis_error)
        head_error = (self.rank / (self.setup.K0.shape[1] * tau)) ** 0.5
        return max(tau**-0.25 * agents**-0.2, head_error, basis_error)

    def exploration(self, epoch: int, design: Design | None, learned: Tensor) -> Tensor:
        return self.variance(epoch) ** 0.5 * eye_like(self.setup.R).expand(len(learned), -1, -1)


class Abort(Safeguard):
    """Play K0 for good once `‖x‖² ≥ state_bound² log(horizon)` or `‖K‖ ≥ gain_bound`.

    An estimate that cannot be stabilised counts as a gain past the bound.
    """

    final = True

    def __init__(self, horizon: int, state_bound: float = 25.0, gain_bound: float = 15.0) -> None:
        state_bound = real_number("state_bound", state_bound, positive=True, finite=False)
        self.limit = state_bound * math.log(whole_number("horizon", horizon, 2)) ** 0.5
        self.gain_bound = real_number("gain_bound", gain_bound, positive=True, finite=False)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"gain_bound": self.gain_bound}

    def allows(self, K: Tensor) -> Tensor:
        return torch.linalg.matrix_norm(K, 2) < self.gain_bound

    def admit(self, design: Design) -> Tensor:
        return design.ok & self.allows(design.K)

    def screen(self, x: Tensor) -> Tensor | None:
        return torch.linalg.vector_norm(x, dim=-1) >= self.limit


class PaperLearner(Learner):
    """Algorithms 2 and 3 on each epoch's own rows. `AdaptiveLQR.paper` explains the arguments."""

    saved = ("bins", "edges", "seen", "aborted", "phi", "theta")

    def __init__(
        self,
        rank: int | str,
        phi0: ArrayLike | None = None,
        as_printed: bool = False,
        dfw_steps: int = 1000,
        lr: float = 0.25,
        split_samples: bool = False,
    ) -> None:
        if isinstance(rank, str):
            one_of("rank", rank, ("full",))
            if phi0 is not None:
                raise ValueError("phi0: expected None with rank='full', found a basis")
        self.rank, self.shares, self.phi0 = rank, rank != "full", phi0
        self.as_printed, self.split_samples = bool(as_printed), bool(split_samples)
        self.dfw_steps, self.lr = whole_number("dfw_steps", dfw_steps, 0), real_number("lr", lr)

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.aborted = torch.zeros(len(setup.K0), dtype=torch.bool, device=setup.K0.device)
        self.theta: Tensor | None = None
        self.phi: Tensor = self._new_model().phi.detach()
        if self.phi0 is not None:
            phi = as_tensor("phi0", self.phi0, self.phi).detach()
            check_shape("phi0", phi, self.phi.shape)
            check_finite("phi0", phi, per_agent=False)
            if span(phi).shape != phi.shape:
                raise ValueError("phi0: expected independent columns, found dependent ones")
            self.phi = thin_qr(phi)[0]

    def settings(self) -> dict[str, Any]:
        windows = {"as_printed": self.as_printed, "split_samples": self.split_samples}
        return super().settings() | {"rank": self.phi.shape[1], "shares": self.shares} | windows

    @property
    def model(self) -> SharedDynamics | None:
        return None if self.theta is None else self._current_model()

    def begin_epoch(self, steps: int) -> None:
        """Cut the epoch into the windows that the heads and DFW will use."""
        start = math.ceil(steps / 2) if self.as_printed else 0
        windows = 1
        if self.split_samples:  # each window needs as many rows as there are features
            _, du, dx = self.setup.K0.shape
            least = feature_count(self.setup.features, dx, du)
            windows = 2 * max(1, min(self.dfw_steps, (steps - start) // (2 * least)))
        self.edges = [0, *(start + (steps - start) * i // windows for i in range(windows + 1))]
        self.bins: list[Moments | None] = [None] * (windows + 1)
        self.seen = 0

    def observe(self, data: Transitions) -> None:
        first, steps = self.seen, data.x.shape[1]
        self.seen += steps
        for index, (start, end) in enumerate(pairwise(self.edges)):
            earlier = self.bins[index]
            if max(start, first) < min(end, self.seen) or (start == end and earlier is None):
                part = data[:, max(0, start - first) : max(0, end - first)]
                whole = part.x.shape[1] == steps
                sums = (data if whole else part)._sums(self.setup.features)
                self.bins[index] = sums if earlier is None else earlier + sums

    def alarm(self, agents: Tensor) -> None:
        self.aborted = self.aborted | agents

    def refit(self) -> Estimate:
        first_half, *windows = (part for part in self.bins if part is not None)
        model = self._current_model()
        if self.as_printed:
            model.fit_heads(first_half)
            weights, theta = model.weights().detach(), model.theta.detach().clone()
            before = model.phi.detach().clone()
            self._dfw(model, windows)
            self.theta = theta @ before.T @ model.phi.detach()
        else:
            self._dfw(model, windows)
            model.fit_heads(sum(windows, first_half))
            weights, self.theta = model.weights().detach(), model.theta.detach()
        self.phi = model.phi.detach()
        return Estimate(weights)

    def _dfw(self, model: SharedDynamics, windows: list[Moments]) -> None:
        """Algorithm 3. Aborted agents do not explore, so their Σ is singular: leave them out."""
        if not self.shares or not fleet_sum(self.setup.group, (~self.aborted).sum()):
            return
        windows = [window.only(~self.aborted) for window in windows]
        if self.split_samples:
            pairs = list(zip(windows[::2], windows[1::2], strict=True))[: self.dfw_steps]
        else:
            pairs = [(windows[0], windows[0])] * self.dfw_steps
        optimizer = DFW(model, self.lr, group=self.setup.group)
        with torch.enable_grad():
            for for_heads, for_basis in pairs:
                model.fit_heads(for_heads)
                optimizer.zero_grad()
                model.loss(for_basis).backward()
                optimizer.step()

    def _new_model(self) -> SharedDynamics:
        setup = self.setup
        agents, du, dx = setup.K0.shape
        if isinstance(self.rank, str):
            return unshared(dx, du, agents, setup.features).to(setup.K0)
        model = SharedDynamics(dx, du, self.rank, agents, setup.features, seed=setup.seed)
        return model.to(setup.K0)

    def _current_model(self) -> SharedDynamics:
        model = self._new_model()
        model.phi.data.copy_(self.phi)
        if self.theta is not None:
            model.theta.data.copy_(self.theta)
        return model
