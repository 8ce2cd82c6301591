"""`AdaptiveLQR` and `AdaptiveLQG`: choices of parts for the one loop."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import torch
from torch import nn

from .._base._checks import ArrayLike, checked, one_of, real_number
from .._base._group import Group, check_agreement, check_group, shard_position
from .._base._problem import Limits, costs, input_bounds
from .._base._random import check_seed
from ..data._psi import feature_count
from ..model._dynamics import SharedDynamics
from ..solve._lqr import SOLVERS
from ._arguments import FirstLaw, Prior, declared, first_beliefs, new_part, sight
from ._controller import Controller
from ._layout import Layout
from ._maps import WithoutMoves, is_affine
from ._paper import Abort, DoublingSchedule, Exploration, PaperLearner
from ._parts import Learner, Safeguard, Schedule, Setup
from ._thresholds import Thresholds
from .laws._law import Law
from .laws._lqr import LQRLaw
from .learners._bayesian import BayesianLearner
from .safeguards._gate import StabilityGate
from .schedules._balanced import BalancedSchedule


class Adaptive(Controller):
    """Puts a controller together. `AdaptiveLQR` explains the arguments."""

    _default_learner = BayesianLearner

    @torch.inference_mode(False)  # the state is updated in place, in any mode
    def __init__(
        self,
        K0: FirstLaw,
        Q: ArrayLike,
        R: ArrayLike,
        memory: int | None,
        rank: int | None = None,
        features: nn.Module | None = None,
        prior: Prior = None,
        seed: int = 0,
        *,
        input_limits: Limits | None = None,
        solver: str = "auto",
        group: Group = None,
        agents: int | None = None,
        background: bool = False,
        guard: bool = True,
        budget: float = 0.25,
        learner: Learner | None = None,
        law: Law | None = None,
        schedule: Schedule | None = None,
        safeguard: Safeguard | None = None,
        move_cost: ArrayLike | None = None,
        rate_limits: Limits | None = None,
        disturbances: int = 0,
        angles: Sequence[int] = (),
    ) -> None:
        gain, kind, nominal = first_beliefs(K0, Q, R, agents, prior)
        earlier = prior if isinstance(prior, SharedDynamics) else None
        agents, du, dx = gain.shape
        Q, R = (matrix.detach().contiguous() for matrix in costs(Q, R, gain))
        one_of("solver", solver, SOLVERS)
        extras = declared(gain, move_cost, rate_limits, disturbances, angles)
        nd, moves = extras.disturbances, extras.move_cost is not None or rate_limits is not None
        window, finds, features = sight(memory, features, earlier, rank, dx, du, nd)
        layout = Layout(window, dx, du, nd, moves)
        if moves and features is not None and not is_affine(features):
            features = WithoutMoves(features, layout).eval()
        if nominal is not None:  # it knows nothing of the disturbances
            nominal = torch.cat(
                [nominal[..., :dx], nn.functional.pad(nominal[..., dx:], (nd, 0))], 2
            )
        if learner is not None and not (rank is None and prior is None):
            raise ValueError("rank, prior: expected None beside a learner, which would ignore them")
        parts = (
            new_part("learner", learner, Learner)
            or self._default_learner(rank, earlier or nominal),
            new_part("law", law, Law) or LQRLaw(),
            new_part("schedule", schedule, Schedule) or BalancedSchedule(),
            new_part("safeguard", safeguard, Safeguard) or StabilityGate(),
        )
        final = parts[3].final
        if background and (final or group is not None):
            raise ValueError(
                "background: expected False with the paper's controller or a group, whose refits "
                "must come at fixed steps"
            )
        if final and kind == "none":
            raise ValueError("K0: expected a law for the paper's abort to go back to, found None")
        if final and (layout.added or extras.angles):
            raise ValueError(
                "move_cost, rate_limits, disturbances, angles: expected none with the paper's "
                "controller, which only regulates"
            )
        size = layout.size
        n = feature_count(features, dx, size - dx + du)
        thresholds, guard = Thresholds(budget), bool(guard) and not final
        sizes = {"states": dx, "inputs": du, "features": n, "window": size, "disturbances": nd}
        check_agreement(check_group(group), **sizes, guard=guard, **asdict(thresholds))
        first, fleet = shard_position(group, agents)
        given = gain, Q, R, features, check_seed(seed), group, fleet, kind, window, finds
        setup = Setup(*given, input_bounds(input_limits, gain), solver, first, thresholds, *extras)
        told = prior is not None or not isinstance(parts[0], BayesianLearner)
        self._assemble(setup, *parts, guard, bool(background), told)
        self._first_law = K0 if callable(K0) else None
        if background:
            import scipy.linalg  # noqa: F401  # or the first refit would stall the loop importing it

    @classmethod
    def independent(
        cls, K0: FirstLaw, Q: ArrayLike, R: ArrayLike, seed: int = 0, **options: Any
    ) -> Self:
        """The same controller without sharing. `options` are its other keywords."""
        return cls(K0, Q, R, seed=seed, learner=cls._default_learner(shares=False), **options)


class AdaptiveLQR(Adaptive):
    """Play `u = K x` plus exploration, and learn K to minimise the mean of `xᵀQx + uᵀRu`.

    The agents learn together what their dynamics have in common. Each plays K0 until a learned
    gain is likely to stabilise it, and goes back to K0 when it is surprised or pays too much.
    `x` must be the whole state, measured at once; otherwise take `AdaptiveLQG`.

    Args:
        K0: (H, du, dx) gains that stabilise the agents, for `u = K0 x`. Or a function from (H, dx)
            to (H, du), which is called once in every `act`. Or None, if nothing is known to
            stabilise. The last two need `agents`.
        Q: (dx, dx) or (H, dx, dx), positive semidefinite.
        R: (du, du) or (H, du, du), positive definite.
        rank: of the shared basis; None finds it.
        features: a map ψ(x, u). The controller keeps a frozen copy, and chooses `u` to lower
            `uᵀRu` plus the cost-to-go of the state that the model predicts.
        prior: a model from an earlier fleet to start from. It brings its own feature map.
            Or a nominal model `(A, B)`, with or without the agent axis, which is believed as far as
            the data bear it out. With `K0=None`, its LQR gain is the first one.
        seed: fixes the exploration.
        input_limits: a bound on |u|, or a pair (low, high); each a number, (du,) or (H, du).
        solver: for the Riccati equations, as in `lqr`.
        group: a `torch.distributed` group over which the agents are spread. Every process must
            observe the same number of steps.
        agents: H. With it, one gain (du, dx) may serve all.
        background: refit on another thread, so that `act` and `observe` never wait for it.
        guard: False leaves out the account and the trust region, as for a published baseline.
        budget: the share of K0's cost that learning may add: 0.05 for a machine in production, 1
            for a test bench. `docs/safety.md` has the promise and its limits.
        learner, law, schedule, safeguard: parts to use in place of the default ones.
        move_cost: S, so that a step also costs `ΔuᵀSΔu` for the whole change of the applied input.
            A number, a diagonal (du,), (du, du) or (H, du, du).
        rate_limits: a bound on |Δu|, or a pair (low, high), as `input_limits`. The first move is
            from zero, or from the input of a row that was observed before it.
        disturbances: how many measured signals act on the plant but cannot be steered. `act` takes
            their values. The model and `features` see them as inputs, in the order `[d; u]`.
        angles: the entries of x, from 0, that wrap at ±π.
    """

    def __init__(
        self,
        K0: FirstLaw,
        Q: ArrayLike,
        R: ArrayLike,
        rank: int | None = None,
        features: nn.Module | None = None,
        prior: Prior = None,
        seed: int = 0,
        *,
        input_limits: Limits | None = None,
        solver: str = "auto",
        group: Group = None,
        agents: int | None = None,
        background: bool = False,
        guard: bool = True,
        budget: float = 0.25,
        learner: Learner | None = None,
        law: Law | None = None,
        schedule: Schedule | None = None,
        safeguard: Safeguard | None = None,
        move_cost: ArrayLike | None = None,
        rate_limits: Limits | None = None,
        disturbances: int = 0,
        angles: Sequence[int] = (),
    ) -> None:
        parts = {"learner": learner, "law": law, "schedule": schedule, "safeguard": safeguard}
        options: dict[str, Any] = {"agents": agents, "background": background, "guard": guard}
        options |= {"budget": budget, "move_cost": move_cost, "rate_limits": rate_limits}
        options |= {"disturbances": disturbances, "angles": angles}
        options |= parts | {"input_limits": input_limits, "solver": solver, "group": group}
        super().__init__(K0, Q, R, 0, rank, features, prior, seed, **options)

    @classmethod
    def paper(
        cls,
        K0: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        rank: int | str,
        horizon: int,
        phi0: ArrayLike | None = None,
        as_printed: bool = False,
        seed: int = 0,
        *,
        first_epoch: int = 30,
        exploration: Exploration = "experiment",
        state_bound: float = 25.0,
        gain_bound: float = 15.0,
        dfw_steps: int = 1000,
        lr: float = 0.25,
        split_samples: bool = False,
        rho: float = 0.0,
        initial_distance: float = 0.0,
        **options: Any,
    ) -> Self:
        """The paper's Algorithm 1. The keywords default to its experiment.

        Args:
            rank: d_θ, or `"full"` for the fully unknown baseline.
            horizon: T, which sets the state bound `x_b² log T`.
            phi0: (dx (dx + du), rank) the first basis; random by default.
            as_printed: fit the heads on the old Φ and only then improve Φ, each on half an
                epoch. By default DFW runs first, and both steps use the whole epoch.
            first_epoch: τ₁. Epoch k ends at `τ₁ 2^(k-1)`.
            exploration: the σₖ²: `"experiment"`, the theorems' `"hard"` or `"easy"`, a
                sequence, or a function of k.
            state_bound, gain_bound, dfw_steps, lr: x_b, K_b, N and η.
            split_samples: give each half of each DFW iteration rows of its own, as Algorithm 3
                does. An epoch too short for N iterations runs fewer.
            rho, initial_distance: ρ and d(Φ₀, Φ*) in the last term of the theorems' sequences.
            options: further keywords of `AdaptiveLQR`, such as `features` or another `schedule`.
        """
        learner = PaperLearner(rank, phi0, as_printed, dfw_steps, lr, split_samples)
        _, du, dx = checked("K0", K0, ("H", "du", "dx")).shape
        size = dx * feature_count(options.get("features"), dx, du)
        if real_number("rho", rho) > 1:
            raise ValueError(f"rho: expected a number from 0 to 1, found {rho!r}")
        heads = size if isinstance(rank, str) else rank
        schedule = DoublingSchedule(
            first_epoch, exploration, heads, rho**dfw_steps, initial_distance
        )
        abort = Abort(horizon, state_bound, gain_bound)
        parts: dict[str, Any] = {"learner": learner, "schedule": schedule, "safeguard": abort}
        controller = cls(K0, Q, R, seed=seed, **parts | options)
        if controller.safeguard is abort:
            controller._alarm(~abort.allows(controller.setup.K0), None)
        return controller


class AdaptiveLQG(Adaptive):
    """Play the optimal law of a shared model on a window of past measurements and inputs.

    It is for noisy sensors, delays and hidden state, and needs no noise level. `x` is whatever is
    measured, and Q weighs that. An `x` other than the last `x_next` starts a new episode for its
    agent, as does a masked row.

    With z the window and the input, agent h has the ARX model `x⁺ = x + (W + δₕ) z + e`. The fleet
    shares W, under a Gaussian prior that fades with the lag. The scales of that prior, of δₕ and of
    e maximise the marginal likelihood. The law minimises the mean of `xᵀQx + uᵀRu + 3 E‖δW z‖²_P`,
    for the model's error δW and the cost-to-go P.

    Args:
        memory: how many past steps the model sees. None finds the window from the data, and
            revises it as they grow.
        options: the other keywords of `AdaptiveLQR`. `features` sees the newest measurement, and
            the past enters linearly. `prior` may be a model that was fitted with delays.
    """

    def __init__(
        self, K0: FirstLaw, Q: ArrayLike, R: ArrayLike, memory: int | None = None, **options: Any
    ) -> None:
        super().__init__(K0, Q, R, memory, **options)
