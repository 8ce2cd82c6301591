"""Turn a reference into the states and inputs that follow it, under the model in use."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base._linalg import eye_like
from ..data._window import Window
from ..solve._tracking import Tracking
from ._disturbance import Belief, DisturbanceEstimator
from ._parts import Aim, Design, Part, Saved, Setup
from .laws._law import Course

_CAUTION = 10  # times the expected cost of the error in B, which the reference model's inputs pay


class _Targets(NamedTuple):
    """The state and input of rest are `[point; load] @ both`, while those `learned` play a law.

    `base` (H, 1, size + du) is the part for the `point` and the model's own drift.
    """

    learned: Tensor
    both: Tensor
    of_load: Tensor
    point: Tensor
    base: Tensor


class ReferenceModel(Part):
    """Runs each agent's model along the reference. The law steers towards that model's state.

    With no reference, it takes the cheapest course near zero. Either way it meets the estimated
    and the measured disturbances, so its input feeds them forward.

    Attributes:
        model: A, B, drift, K and P of the latest designs, and a factor of their noise.
        entries: the places of those designs' state in the longest window.
        lag: (H, ds) its distance from rest; `expected` (H, dx) is the reference it is for.
        forecast: (H, N, nd) the latest of the measured disturbances.
        smoothing: (H, du, du) what it pays for a move, beyond the user's own cost.
    """

    model: Saved[list[Tensor]]
    entries: Saved[Tensor]
    known: Saved[Tensor]
    lag: Saved[Tensor]
    expected: Saved[Tensor]
    _next: Saved[tuple[Tensor, Tensor] | None]
    doubt: Saved[Tensor]
    forecast: Saved[Tensor | None]
    smoothing: Saved[Tensor | None]
    free: Saved[bool]  # whether there was a reference in the last step

    def __init__(self) -> None:
        self.disturbance = DisturbanceEstimator()

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.forecast, self.free = None, True
        self.smoothing = None if setup.rate_limits is None else torch.zeros_like(setup.R)
        self._reset(setup.layout._replace(window=Window()).within(setup.layout).to(setup.K0.device))

    def _reset(self, entries: Tensor) -> None:
        (agents, du, dx), ds, zeros = self.setup.K0.shape, len(entries), self.setup.K0.new_zeros
        shapes = (ds, ds), (ds, du), (dx,), (du, ds), (ds, ds), (dx, dx)
        self.model = [zeros(agents, *shape) for shape in shapes]
        self.entries, self.known = entries, zeros(agents).bool()
        self.lag, self.expected = (
            zeros(agents, ds),
            zeros(agents, dx + self.setup.disturbances) + torch.nan,
        )
        self.doubt = zeros(agents, ds + du, ds + du)
        self._next = None
        self.forget()

    def forget(self) -> None:
        self._derived: tuple[Tracking, Tensor, Tensor] | None = None
        inputs = self.setup.state_size + torch.arange(self.setup.R.shape[1]).to(self.entries)
        self._places = torch.cat([self.entries, inputs])  # of the model's columns in a row
        self._load: tuple[Belief, Tensor] | None = None  # and its mean in the plant's units
        self._targets: _Targets | None = None
        self._no_lag = torch.zeros_like(self.lag)

    def adopt(self, design: Design, noise: Tensor, smoothing: Tensor | None) -> None:
        """Use the model of those of the design's agents that are ok, with `noise` (h, dx, dx)."""
        if self.smoothing is not None and smoothing is not None:
            self.smoothing[design.agents] = smoothing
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

    def aim(self, reference: Tensor | None, fresh: Tensor | None, learned: Tensor) -> Aim:
        """Its state and input for those on a learned law; the reference for the others."""
        if self.free != (reference is not None):
            self.free = not self.free
            self.forget()
        given = self._given(reference)
        if given.shape[1] == 1:
            return self._hold(given, learned)
        if not learned.any():
            return self._hold(given[:, :1], learned)
        (states, inputs, _), lag = self._course(given, fresh, learned, 1)
        self._next = lag * learned[:, None], given[:, 1].where(learned[:, None], torch.nan)
        states, inputs = self._widened(states, inputs.expand(-1, 2, -1), given[:, :2], learned)
        return Aim(states[:, 0], states[:, 1], inputs[:, 0])

    def _given(self, reference: Tensor | None) -> Tensor:
        """(H, N, dx + nd) the reference and the forecast, side by side."""
        reference = torch.zeros_like(self.model[2])[:, None] if reference is None else reference
        if self.forecast is None:
            return reference
        steps = max(2, reference.shape[1], self.forecast.shape[1])
        return torch.cat([_held(reference, steps), _held(self.forecast, steps)], 2)

    def _hold(self, point: Tensor, learned: Tensor) -> Aim:
        """For a set `point` (H, 1, dx + nd). The aim is linear in that and the disturbance."""
        self._next, targets = (self._no_lag, point.squeeze(1)), self._targets
        if targets is None or not targets.learned.equal(learned):
            sizes = [point.shape[2], self.model[2].shape[1]]
            units = torch.eye(sum(sizes)).to(point).expand(len(point), -1, -1).split(sizes, 2)
            maps = self._widened(*self._derive()[0].rest(*units), units[0], learned)
            targets = self._aimed(learned.clone(), torch.cat(maps, 2), point)
        elif not targets.point.equal(point):
            targets = self._aimed(targets.learned, targets.both, point)
        both = targets.base.baddbmm(self._estimated()[1], targets.of_load).squeeze(1)
        state, u = both.split_with_sizes((self.setup.state_size, self.setup.R.shape[1]), 1)
        return Aim(state, state, u)

    def _aimed(self, learned: Tensor, both: Tensor, point: Tensor) -> _Targets:
        base = torch.cat([point, self.model[2].unsqueeze(1)], 2).bmm(both)
        self._targets = _Targets(learned, both, both[:, point.shape[2] :], point, base)
        return self._targets

    def _widened(
        self, states: Tensor, inputs: Tensor, given: Tensor, learned: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The model's states (H, N, ds) in the longest window, for those who play its law."""
        used, layout = (learned & self.known)[:, None, None], self.setup.layout
        inputs = inputs * used
        measured = torch.where(used, states[..., : layout.dx], given[..., : layout.dx])
        plain = layout.at_rest(measured, inputs, given[..., layout.dx :])
        return torch.where(used, plain.index_copy(2, self.entries, states), plain), inputs

    def predict(self, row: Tensor, loaded: bool) -> Tensor:
        """(H, dx) the measurement after `[s; u]` (H, size + du), disturbed too if `loaded`."""
        A, B, drift = self.model[:3]
        both = torch.cat([A, B], 2)[:, : drift.shape[1]]
        after = both.bmm(row[:, self._places, None])[..., 0] + drift
        return after + self.present_load() if loaded else after

    def present_load(self) -> Tensor:
        """(H, dx) what the model is expected to miss in the next step."""
        return self._estimated()[1].squeeze(1)

    def _estimated(self) -> tuple[Belief, Tensor]:
        if self._load is None:
            _, reader, factor = self._derive()
            belief = self.disturbance.estimate(reader)
            self._load = belief, belief.mean.bmm(factor)
        return self._load

    def course(
        self, reference: Tensor | None, fresh: Tensor | None, learned: Tensor, steps: int
    ) -> Course:
        return self._course(self._given(reference), fresh, learned, steps)[0]

    def cost_to_go(self, gap: Tensor) -> Tensor:
        """(H,) of the distance (H, size) from an aim; zero where that is NaN."""
        gap = gap[:, None, self.entries]
        return ((gap @ self.model[4]) * gap).sum((1, 2)).nan_to_num(0.0)

    def observe(self, row: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Move on by the step `row` (H, 1, size + du + dx).

        Returns (H, 1, dx) the disturbance that was expected in it, and whose disturbance jumped.
        """
        if self._next is None:
            self.expected = torch.full_like(self.expected, torch.nan)
        else:
            (self.lag, self.expected), self._next = self._next, None
        counted = self.known if mask is None else self.known & mask.squeeze(1)
        (belief, expected), self._load = self._estimated(), None
        given = pad(row, (0, 1), value=1.0), self._derive()[1], belief, counted
        return expected, self.disturbance.observe(*given, self.doubt, self._places)

    def _course(
        self, reference: Tensor, fresh: Tensor | None, learned: Tensor, steps: int
    ) -> tuple[Course, Tensor]:
        tracking, load = self._derive()[0], self.present_load()
        states, inputs = tracking.rest(_held(reference, steps + 1), (self.model[2] + load)[:, None])
        if reference.shape[1] == 1:
            return Course(states, inputs[:, :-1], load), torch.zeros_like(self.lag)
        dx, unforeseen = load.shape[1], reference[:, 0] - self.expected
        lag, known = self.lag, (unforeseen.abs() <= 1e-6 * self.expected.abs())[:, :dx].all(1)
        if self.forecast is not None:  # the model meets the disturbance that came, like the plant
            lag = lag + tracking.surprise(unforeseen[:, dx:].nan_to_num(0.0))
        known = known if fresh is None else known & ~fresh
        # A new path is joined at its own speed, unless it opens with a jump.
        if not (known | ~learned).all():
            first, second = _held(reference, 3).diff(dim=1).unbind(1)
            slope = torch.where(first.abs() < second.abs(), first, second) * (first * second > 0)
            lag = torch.where(known[:, None], lag, tracking.cruising(slope))
        lags, pushes = tracking.motion(reference, lag, steps)
        return Course(states + lags, inputs[:, :-1] + pushes, load), lags[:, 1]

    def _derive(self) -> tuple[Tracking, Tensor, Tensor]:
        """The maps; what takes `[row; 1]` to its white error; and the factor that undoes that."""
        if self._derived is None:
            A, B, drift, K, P, noise = self.model
            dx, ds, Q = drift.shape[1], A.shape[1], self.setup.state_cost(A.shape[1])
            if self.smoothing is not None:
                Q = Q + self.setup.layout.move_cost(self.smoothing, ds)
            factor, failed = torch.linalg.cholesky_ex(noise)
            factor = torch.where(failed[:, None, None] == 0, factor, eye_like(factor))
            weights = A.new_zeros(len(A), dx, self.setup.state_size)
            weights = weights.index_copy(2, self.entries, A[:, :dx])
            error = [-weights, -B[:, :dx], eye_like(noise).expand_as(noise), -drift[..., None]]
            reader = torch.linalg.solve_triangular(factor, torch.cat(error, 2), upper=False)
            reader = reader.mT.contiguous()
            size = (P[:, :dx, :dx] * noise).sum((1, 2), keepdim=True)
            risk = (_CAUTION * size * self.doubt[:, ds:, ds:]).nan_to_num(0.0, 0.0, 0.0)
            given = dx, risk, self.setup.disturbances, self.free
            self._derived = Tracking(A, B, Q, self.setup.R, K, P, *given), reader, factor.mT
        return self._derived


def _held(reference: Tensor, steps: int) -> Tensor:
    """The first `steps` entries, with the last one repeated as far as needed."""
    missing = max(0, steps - reference.shape[1])
    return torch.cat([reference[:, :steps], reference[:, -1:].expand(-1, missing, -1)], 1)
