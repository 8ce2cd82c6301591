"""Turn a reference into the states and inputs that follow it, under the model in use."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base._checks import ArrayLike, checked
from .._base._linalg import eye_like
from ..solve._affine import cheapest_offset, steady_state
from ..solve._tracking import Tracking
from ._disturbance import DisturbanceEstimator
from ._parts import Aim, Design, Part, Saved, Setup
from .laws._law import Course

_CAUTION = 10  # times the expected cost of the error in B, which the twin's inputs pay


def as_preview(reference: ArrayLike, like: Tensor) -> Tensor:
    """(H, N, dx) from a set point or a preview, for measurements like `like` (H, dx)."""
    agents, dx = like.shape
    preview = checked("reference", reference, (agents, dx), (dx,), (agents, "N", dx), like=like)
    if preview.ndim == 3 and not preview.shape[1]:
        raise ValueError("reference: expected a preview of at least one step, found none")
    return (preview if preview.ndim == 3 else preview.expand(agents, dx)[:, None]).detach().clone()


class ReferenceModel(Part):
    """Runs a twin of each agent's model along the reference. The law steers towards the twin.

    Attributes:
        model: A, B, drift, K and P of the latest designs, and a factor of their noise.
        entries: the places of those designs' state in the longest window.
        lag: (H, ds) the twin's distance from rest; `expected` (H, dx) is the reference it is for.
    """

    model: Saved[list[Tensor]]
    entries: Saved[Tensor]
    known: Saved[Tensor]
    lag: Saved[Tensor]
    expected: Saved[Tensor]
    _next: Saved[tuple[Tensor, Tensor] | None]
    doubt: Saved[Tensor]

    def __init__(self) -> None:
        self.disturbance = DisturbanceEstimator()

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self._reset(torch.arange(setup.K0.shape[2], device=setup.K0.device))

    def _reset(self, entries: Tensor) -> None:
        (agents, du, dx), ds, zeros = self.setup.K0.shape, len(entries), self.setup.K0.new_zeros
        shapes = (ds, ds), (ds, du), (dx,), (du, ds), (ds, ds), (dx, dx)
        self.model = [zeros(agents, *shape) for shape in shapes]
        self.entries, self.known = entries, zeros(agents).bool()
        self.lag, self.expected = zeros(agents, ds), zeros(agents, dx) + torch.nan
        self.doubt = zeros(agents, ds + du, ds + du)
        self._next = None
        self.forget()

    def forget(self) -> None:
        self._derived: tuple[Tracking, Tensor, Tensor] | None = None
        inputs = self.setup.state_size + torch.arange(self.setup.R.shape[1]).to(self.entries)
        self._places = torch.cat([self.entries, inputs])  # of the model's columns in a row
        self._unused = torch.zeros_like(self.known)  # whose twin no law follows
        self._load: tuple[Tensor, Tensor] | None = None  # white, and in the plant's units
        self._targets: tuple[Tensor, Tensor] | None = None  # who plays a law, and their map

    def adopt(self, design: Design, noise: Tensor) -> None:
        """Use the model of those of the design's agents that are ok, with `noise` (h, dx, dx)."""
        if not design.entries.equal(self.entries):
            self._reset(design.entries)
        agents, dx = design.agents[design.ok], noise.shape[1]
        parts = design.A, design.B, design.drift[:, :dx], design.K, design.P, noise
        for whole, part in zip(self.model, parts, strict=True):
            whole[agents] = part[design.ok]
        if (posterior := design.estimate.posterior) is not None:
            doubt = posterior.uncertainty(torch.linalg.inv_ex(noise).inverse) / dx
            self.doubt[agents] = (design.slopes.mT @ doubt @ design.slopes)[design.ok]
        self.known[agents] = True
        self.forget()

    def aim(self, reference: Tensor, fresh: Tensor | None, learned: Tensor) -> Aim:
        """The twin of the agents that play a learned law; the reference itself for the others."""
        self._unused = ~learned
        if reference.shape[1] == 1 or not learned.any():
            return self._hold(reference[:, :1], learned)
        (states, inputs, _), lag = self._course(reference, fresh, 1)
        self._next = lag * learned[:, None], reference[:, 1].where(learned[:, None], torch.nan)
        states, inputs = self._widened(states, inputs.expand(-1, 2, -1), reference[:, :2], learned)
        return Aim(states[:, 0], states[:, 1], inputs[:, 0])

    def _hold(self, point: Tensor, learned: Tensor) -> Aim:
        """The aim for a set `point` (H, 1, dx), which is linear in that and the load."""
        if self._targets is None or not self._targets[0].equal(learned):
            dx = point.shape[2]
            units = torch.eye(2 * dx).to(point).expand(len(point), -1, -1)
            rest = self._derive()[0].rest(units[..., :dx], units[..., dx:])
            maps = self._widened(*rest, units[..., :dx], learned)
            self._targets = learned.clone(), torch.cat(maps, 2)
        self._next = torch.zeros_like(self.lag), point[:, 0]
        given = torch.cat([point, (self.model[2] + self.present_load())[:, None]], 2)
        both, size = given.bmm(self._targets[1])[:, 0], self.setup.state_size
        return Aim(state := both[:, :size], state, both[:, size:])

    def _widened(
        self, states: Tensor, inputs: Tensor, reference: Tensor, learned: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The model's states (H, N, ds) in the longest window, for those who play its law."""
        twin = (learned & self.known)[:, None, None]
        inputs = inputs * twin
        measured = torch.where(twin, states[..., : reference.shape[2]], reference)
        plain = self.setup.window.at_rest(measured, inputs)
        return torch.where(twin, plain.index_copy(2, self.entries, states), plain), inputs

    def resting(self, learned: Tensor, offset: Tensor) -> Aim:
        """With no reference: the cheapest rest under the present load, for those with a model.

        The others aim at zero, with the input `offset` (H, du).
        """
        A, B, drift, K, _, _ = self.model
        drift = pad(drift + self.present_load(), (0, A.shape[1] - drift.shape[1]))
        k = cheapest_offset(A, B, drift, self._derive()[0].Q, self.setup.R, K)
        rest, twin = steady_state(A, B, drift, K, k), (learned & self.known)[:, None]
        u = torch.where(twin, k + (K @ rest[..., None])[..., 0], offset)
        x = torch.where(twin, rest[:, : self.expected.shape[1]], 0)
        state = self.setup.window.at_rest(x, u * twin)
        return Aim(state, state, u)

    def staying(self, aim: Aim, steps: int) -> Course:
        """The course that holds an aim from `resting`."""
        states, inputs = aim.state[:, None, self.entries], aim.input[:, None]
        return Course(_held(states, steps + 1), _held(inputs, steps), self.present_load())

    def present_load(self) -> Tensor:
        """(H, dx) what the model is expected to miss in the next step."""
        return self._estimated()[1]

    def _estimated(self) -> tuple[Tensor, Tensor]:
        if self._load is None:
            _, reader, factor = self._derive()
            white = self.disturbance.estimate(reader)
            self._load = white, factor.bmm(white[..., None])[..., 0]
        return self._load

    def course(self, reference: Tensor, fresh: Tensor | None, steps: int) -> Course:
        return self._course(reference, fresh, steps)[0]

    def cost_to_go(self, gap: Tensor) -> Tensor:
        """(H,) of the distance (H, size) from an aim; zero where that is NaN."""
        gap = gap[:, None, self.entries]
        return ((gap @ self.model[4]) * gap).sum((1, 2)).nan_to_num(0.0)

    def harm(self, change: Tensor) -> Tensor:
        """(H,) what a `change` (H, du) of the law's input costs, over what the noise does."""
        _, B, _, _, P, noise = self.model
        change, dx = change[..., None], noise.shape[1]
        cost = (change.mT @ (self.setup.R + B.mT @ P @ B) @ change)[:, 0, 0]
        return torch.where(self.known, cost / (P[:, :dx, :dx] * noise).sum((1, 2)), 0)

    def observe(self, row: Tensor, mask: Tensor | None) -> Tensor:
        """Move on by the step `row` (H, 1, size + du + dx). Returns whose load has jumped."""
        if self._next is None:
            self.expected = torch.full_like(self.expected, torch.nan)
        else:
            (self.lag, self.expected), self._next = self._next, None
        counted = self.known if mask is None else self.known & mask[:, 0]
        white, self._load = self._estimated()[0], None
        row, reader = pad(row, (0, 1), value=1.0), self._derive()[1]
        return self.disturbance.observe(row, reader, white, counted, self.doubt, self._places)

    def _course(self, reference: Tensor, fresh: Tensor | None, steps: int) -> tuple[Course, Tensor]:
        tracking, load = self._derive()[0], self.present_load()
        states, inputs = tracking.rest(_held(reference, steps + 1), (self.model[2] + load)[:, None])
        if reference.shape[1] == 1:
            return Course(states, inputs[:, :-1], load), torch.zeros_like(self.lag)
        lag, known = self.lag, torch.isclose(reference[:, 0], self.expected, 1e-6, 0).all(1)
        known = known if fresh is None else known & ~fresh
        # A new path is joined at its own speed, unless it opens with a jump.
        if not (known | self._unused).all():
            first, second = _held(reference, 3).diff(dim=1).unbind(1)
            slope = torch.where(first.abs() < second.abs(), first, second) * (first * second > 0)
            lag = torch.where(known[:, None], lag, tracking.cruising(slope))
        lags, pushes = tracking.motion(reference, lag, steps)
        return Course(states + lags, inputs[:, :-1] + pushes, load), lags[:, 1]

    def _derive(self) -> tuple[Tracking, Tensor, Tensor]:
        """The maps; what takes `[row; 1]` to its white error; and the factor that undoes that."""
        if self._derived is None:
            A, B, drift, K, P, noise = self.model
            dx, past = drift.shape[1], len(self.entries) - drift.shape[1]
            Q = pad(self.setup.Q, (0, past, 0, past))
            factor, failed = torch.linalg.cholesky_ex(noise)
            factor = torch.where(failed[:, None, None] == 0, factor, eye_like(factor))
            weights = A.new_zeros(len(A), dx, self.setup.state_size)
            weights = weights.index_copy(2, self.entries, A[:, :dx])
            error = [-weights, -B[:, :dx], eye_like(noise).expand_as(noise), -drift[..., None]]
            reader = torch.linalg.solve_triangular(factor, torch.cat(error, 2), upper=False).mT
            size, ds = (P[:, :dx, :dx] * noise).sum((1, 2), keepdim=True), len(self.entries)
            risk = (_CAUTION * size * self.doubt[:, ds:, ds:]).nan_to_num(0.0, 0.0, 0.0)
            self._derived = Tracking(A, B, Q, self.setup.R, K, P, dx, risk), reader, factor
        return self._derived


def _held(reference: Tensor, steps: int) -> Tensor:
    """The first `steps` entries, with the last one repeated as far as needed."""
    missing = max(0, steps - reference.shape[1])
    return torch.cat([reference[:, :steps], reference[:, -1:].expand(-1, missing, -1)], 1)
