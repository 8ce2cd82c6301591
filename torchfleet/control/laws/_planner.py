"""What both planners keep of the latest designs."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._linalg import pinv_psd
from ...data._psi import unchecked_psi
from ...solve._affine import steady_state
from .._parts import Design, Part, Setup
from ._law import Course, Situation
from ._program import Plan, Program


class Planner(Part):
    """Plans `horizon` steps, with `[u; x⁺]` between `low` and `high` (H, du + dx).

    Attributes:
        model: for each agent, A, B, drift, K, offset and P of its design, and `noise` (dx, dx).
            `zᵀ doubt z` is the variance of the model's error at the features z, over the noise's.
            `creep` is the standard error of the best known entry of A's diagonal.
        entries: the places of the designs' state in the longest window.
        sides: (H, rows) the limits on which the last plan pressed.
        u: (H, du) the last input.
        sums: (H, size + du + 1) of `[s; u; 1]` over all steps.
    """

    saved: tuple[str, ...] = ("model", "entries", "sides", "u", "sums", "low", "high")

    def __init__(self, horizon: int, low: Tensor, high: Tensor) -> None:
        self.horizon, self.low, self.high = horizon, low, high

    def start(self, setup: Setup) -> None:
        import scipy.optimize  # noqa: F401  # or the first hard plan would stall importing it

        super().start(setup)
        agents, self.du, self.dx = setup.K0.shape
        rows = int(self.limited.sum()) + self.du * (setup.rate_limits is not None)
        self.sides = setup.K0.new_zeros(agents, self.horizon * rows)
        self.u = setup.K0.new_zeros(agents, self.du)
        self.sums = setup.K0.new_zeros(agents, setup.state_size + self.du + 1)
        self.entries = torch.arange(self.dx, device=setup.K0.device)
        self.model: dict[str, Tensor] = {}
        self.forget()

    @property
    def limited(self) -> Tensor:
        """(du + dx,) which entries have a limit, for any agent."""
        return (self.low.isfinite() | self.high.isfinite()).any(0)

    def adopt(self, design: Design) -> None:
        """Use the model of those of the design's agents that are ok."""
        if not design.entries.equal(self.entries):
            self.entries, self.model = design.entries, {}
        for name, part in self._kept(design).items():
            if name not in self.model:
                self.model[name] = part.new_zeros(len(self.u), *part.shape[1:])
            self.model[name][design.agents[design.ok]] = part[design.ok]
        self.forget()

    def _kept(self, design: Design) -> dict[str, Tensor]:
        weights, posterior = design.estimate.weights, design.estimate.posterior
        kept = {name: getattr(design, name) for name in ("A", "B", "drift", "K", "offset", "P")}
        if posterior is None:
            noise, doubt = (0 * m for m in (weights @ weights.mT, weights.mT @ weights))
        else:
            noise = posterior.noise
            doubt = posterior.uncertainty(pinv_psd(noise.nan_to_num(0.0, 0.0, 0.0))) / self.dx
        slopes, own = design.slopes[..., -self.du :], design.slopes[..., : self.dx]
        errors = noise.diagonal(0, 1, 2) * (doubt @ own * own).sum(1)
        kept["creep"] = errors.amin(1).abs().sqrt()
        # A model with an offset of its own is surest at the mean of its rows, not at zero.
        sums = self.sums[design.agents] * (design.estimate.offset is not None)
        mean = sums[:, :-1] / sums[:, -1:].clamp(min=1)
        kept["centre"] = mean if self.setup.features is None else 0 * doubt[:, 0]
        return kept | {"noise": noise, "doubt": doubt, "input_doubt": slopes.mT @ doubt @ slopes}

    def plan(self, situation: Situation) -> Plan:
        raise NotImplementedError

    def observe(self, row: Tensor, counted: Tensor | None) -> None:
        """Take in a step `[s; u; x⁺]` (H, 1, ...)."""
        self.u = row[:, 0, -self.du - self.dx : -self.dx].clone()
        seen = pad(row[:, 0, : -self.dx], (0, 1), value=1.0)
        self.sums = self.sums + (seen if counted is None else seen * counted[:, None])

    def features(self, state: Tensor, u: Tensor) -> Tensor:
        """ψ of the longest window and an input."""
        if self.setup.features is None:
            return torch.cat([state, u], -1)
        rest = u if state.shape[-1] == self.dx else torch.cat([state[..., self.dx :], u], -1)
        return unchecked_psi(self.setup.features, state[..., : self.dx], rest)

    def leverage(self, state: Tensor) -> Tensor:
        """(H,) the variance of the model's error where the agents are, over that of the noise."""
        z = (self.features(state, self.u) - self.model["centre"])[:, None]
        return ((z @ self.model["doubt"]) * z).sum((1, 2)).clamp(min=0)

    def blur(self, root: Tensor) -> Tensor:
        """(H,) the same for the effect of the inputs `root @ w`, as a deviation."""
        doubt = self.model["input_doubt"]
        return ((doubt @ root) * root).sum((1, 2)).clamp(min=0).sqrt()

    def before(self, situation: Situation) -> Tensor:
        """(H, du) the input from which the plan's first move is measured."""
        layout = self.setup.layout
        return layout.last_input(situation.state) if layout.moves else self.u

    def within(
        self, program: Program, situation: Situation, course: Course
    ) -> tuple[Tensor, Tensor]:
        """The `program`'s limits less their margins. A goal on a limit may still be reached."""
        goal, reference = course.states[:, -1, : self.dx], situation.reference
        asked = torch.zeros_like(goal) if reference is None else reference[:, -1]
        allowed = (asked >= self.low[:, self.du :]) & (asked <= self.high[:, self.du :])
        return program.within(self.leverage(situation.state), goal.where(allowed, torch.nan))

    def following(self, course: Course) -> Tensor:
        """(H, N, du) the inputs that R leaves free: the course's, as far as limits allow them.

        A course jumps by violent inputs. Clipped, they would be chatter, so a steady one stands in.
        """
        low, high = self.low[:, None, : self.du], self.high[:, None, : self.du]
        inputs = course.inputs.clamp(low, high)
        steady = inputs.median(1, keepdim=True).values
        room = (inputs - steady).abs().amax(1, keepdim=True).clamp(min=1e-300)
        excess = ((course.inputs - inputs).abs() / room).amax((1, 2), keepdim=True)
        return inputs.lerp(steady, excess.clamp(max=1))

    def at_rest(self) -> Course:
        """Where the linear law steers with no reference."""
        A, B, drift, K, offset = (self.model[name] for name in ("A", "B", "drift", "K", "offset"))
        state = steady_state(A, B, drift, K, offset).nan_to_num(0.0, 0.0, 0.0)[:, None]
        u = (state @ K.mT + offset[:, None]).expand(-1, self.horizon, -1)
        return Course(state.expand(-1, self.horizon + 1, -1), u, 0 * drift[:, : self.dx])
