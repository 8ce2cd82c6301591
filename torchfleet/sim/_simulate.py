"""Run a controller on a fleet."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base._checks import checked, whole_number
from .._base._limits import MAX_STEPS, check_numbers
from ..control._controller import Controller
from ..model._packing import pack, unpack
from ._fleet import Fleet
from ._linear import LinearFleet
from ._nonlinear import NonlinearFleet
from ._plant import Plant, check_bounded
from ._reference import ReferenceLike, act, at, disturbance_for, is_told, present, reference_for
from ._regret import Judge, Signals
from ._run import Run, Trace, as_run, fleet_figures, record_times

_NUMBERS_IN_BLOCK = 2**20


def simulate(
    fleet: Fleet,
    controller: Any,
    steps: int,
    seed: int = 0,
    writer: Any = None,
    *,
    reference: ReferenceLike | None = None,
    preview: int = 1,
    disturbance: ReferenceLike | None = None,
    forecast: int = 1,
) -> Run:
    """Let `controller` drive `fleet` from its first state, and measure what that costs.

    Args:
        controller: any object with `act(x)` and `observe(x, u, x_next)`. An `AdaptiveLQR` on a
            `LinearFleet` is rolled out in blocks of steps, with results equal up to round-off.
        seed: fixes the noise, which is the same for every controller.
        writer: a TensorBoard `SummaryWriter`, which gets the figures against the time step.
        reference: what to follow, through `act(x, reference=)`: a set point (dx,) or (H, dx), a
            path (H, T, dx) or (1, T, dx) whose last entry is held, or a function from the step,
            counted from 0, to a set point. `Run` says what the costs then are.
        preview: how many steps of a path or function `act` gets, the present one first, as
            (H, preview, dx). With 1 it gets a set point (H, dx).
        disturbance: the measured signal d that acts through the fleet's G, in the forms of
            `reference`, with nd entries. It goes to `act(x, disturbance=)` if the controller was
            made with `disturbances=`, or is your own and has that keyword. Others only suffer it.
        forecast: what `preview` is to `reference`.
    """
    signals = reference, preview, disturbance, forecast
    simulation = Simulation(fleet, controller, steps, seed, writer, None, *signals)
    while not simulation.done:
        simulation.advance()
    return simulation.run()


class Simulation:
    """A run that can be stopped, saved and resumed between any two calls of `advance`."""

    _saved = ("time", "x", "totals", "figures", "block")

    def __init__(
        self,
        fleet: Fleet,
        controller: Any,
        steps: int,
        seed: int = 0,
        writer: Any = None,
        times: Sequence[int] | None = None,
        reference: ReferenceLike | None = None,
        preview: int = 1,
        disturbance: ReferenceLike | None = None,
        forecast: int = 1,
    ) -> None:
        if not isinstance(fleet, LinearFleet | NonlinearFleet):
            found = type(fleet).__name__
            raise ValueError(f"fleet: expected a LinearFleet or a NonlinearFleet, found {found}")
        if not all(callable(getattr(controller, name, None)) for name in ("act", "observe")):
            found = type(controller).__name__
            raise ValueError(f"controller: expected an object with act and observe, found {found}")
        if writer is not None and not hasattr(writer, "add_scalar"):
            raise ValueError(f"writer: expected a SummaryWriter, found {type(writer).__name__}")
        self.fleet, self.controller, self.writer = fleet, controller, writer
        self.steps = whole_number("steps", steps, 1, MAX_STEPS)
        self.times = record_times(self.steps) if times is None else list(times)
        self._group, first = None, 0
        if isinstance(controller, Controller):
            self._group, first = controller.setup.group, controller.setup.first_agent
            if controller.setup.K0.shape != fleet.K0.shape:
                raise ValueError(
                    f"controller: expected (agents, inputs, states) = {tuple(fleet.K0.shape)} as "
                    f"in the fleet, found {tuple(controller.setup.K0.shape)}"
                )
        agents, du, _ = fleet.K0.shape
        check_numbers("fleet (figures of a run)", 3, agents, len(self.times))
        self._plant = Plant(fleet, seed, first)
        self.x = self._plant.first()  # the whole state, which starts with the measurement
        y, tracks = self.x[:, : fleet.state_dim], reference is not None
        self._reference = reference_for(controller, reference, preview, y)
        self._disturbance = disturbance_for(controller, disturbance, forecast, fleet.G)
        disturbed = disturbance is not None
        self._told = disturbed and is_told(controller)
        self._trace = Trace.empty(self.steps, y) if tracks else None
        self._judge = Judge(fleet, self._plant, tracks, disturbed)
        row = 2 * self.x.shape[1] + du + tracks * preview * fleet.state_dim
        row += disturbed * forecast * fleet.disturbances
        self._longest = min(1024, max(16, _NUMBERS_IN_BLOCK // max(1, agents * row)))

        self.time, self.block = 0, self._longest
        self.totals = fleet.Q.new_zeros(3 + tracks, agents)  # cost, regret, excess, tracking
        # In one piece: small ones, left between the blocks' large ones, make the heap grow.
        self._history = fleet.Q.new_zeros(*self.totals.shape, len(self.times))
        self.figures: list[dict[str, float]] = []

    @property
    def done(self) -> bool:
        return self.time >= self.steps

    def advance(self) -> None:
        """Take some steps, stopping at the next time at which figures are taken."""
        fleet, record = self.fleet, self.times[len(self.figures)]
        changes = fleet.changes if isinstance(fleet, LinearFleet) else ()
        stop = min([record, *(step for step in changes if step > self.time)])
        signals = self._reference, self._disturbance
        taken = None if any(signals) else self._in_a_block(stop - self.time)
        steps = min(stop - self.time, self._longest, 64)
        asked, felt = (
            [signal(self.time + t) for t in range(steps)] if signal else None for signal in signals
        )
        z, x = taken or self._step_by_step(steps, asked, felt)
        if z.shape[1]:
            self.totals += self._judge.figures(z, self.time, asked, felt)
            if self._trace and asked:
                self._trace.record(self.time, z[..., : fleet.state_dim], present(asked))
            self.x, self.time = x.clone(), self.time + z.shape[1]
        if self.time == record:
            self._history[..., len(self.figures)] = self.totals
            self.figures.append(fleet_figures(self.totals, self.controller, fleet.phi, self._group))
            self.log(len(self.figures) - 1)

    def log(self, index: int) -> None:
        if self.writer is not None:
            for tag, value in self.figures[index].items():
                self.writer.add_scalar(tag, value, self.times[index])
            if self.done and hasattr(self.writer, "flush"):
                self.writer.flush()

    @property
    def history(self) -> Tensor:
        """(3 or 4, H, times so far): the `totals` at each."""
        return self._history[..., : len(self.figures)]

    def run(self) -> Run:
        return as_run(self.times, self.history, self.figures, self._trace)

    def state_dict(self) -> dict[str, Any]:
        state = pack({name: getattr(self, name) for name in self._saved})
        state["twin"] = pack(self._judge.twin)
        if self._trace:
            state["trace"] = pack(self._trace)
        if self._disturbance:
            state["disturbed"] = True
        if self._trace or self._disturbance or self.fleet.hardware is not None:
            state["judge"] = pack(self._judge.state_dict())
        state["history"] = pack(self.history.unbind(2))
        return state | {"controller": self.controller.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if sum(time <= state["time"] for time in self.times) != len(state["figures"]):
            raise ValueError(f"state: expected a run of {self.steps:,} steps, found another")
        if state["x"].shape != self.x.shape or state["totals"].shape != self.totals.shape:
            raise ValueError("state: expected a run of this fleet and reference, found another")
        if state.get("disturbed", False) != bool(self._disturbance):
            raise ValueError("state: expected a run under this disturbance, found another")
        self.controller.load_state_dict(state["controller"])
        for name in self._saved:
            setattr(self, name, unpack(state[name], self.x.device))
        self._judge.twin = unpack(state["twin"], self.x.device)
        if self._trace:
            self._trace = Trace(*unpack(state["trace"], self.x.device))
        if "judge" in state:
            self._judge.load_state_dict(unpack(state["judge"], self.x.device))
        for index, totals in enumerate(state["history"]):
            self._history[..., index] = totals

    def _in_a_block(self, steps: int) -> tuple[Tensor, Tensor] | None:
        """The fast path: rows `[y; u]` of up to `steps` steps, and the state after them.

        None if the loop is not linear.
        """
        fleet, controller = self.fleet, self.controller
        if not isinstance(fleet, LinearFleet) or not _can_take_blocks(fleet, controller):
            return None
        law = controller._block(min(steps, self.block))
        if law is None:
            return None
        (K, v), n, dy = law, self.x.shape[1], fleet.state_dim
        planned = v.shape[1]
        rows = whole = fleet._block(K, self.x, v, self._plant.noise(self.time, planned), self.time)
        if planned > 1 and not math.isfinite(rows[:, -1].sum().item()):
            self.block = planned // 2  # a wild gain overflowed before its alarm was seen
            return rows[:, :0], self.x
        check_bounded(rows[:, -1], self.time + planned)
        if n > dy:
            rows = torch.cat([whole[..., :dy], whole[..., n : dy - n]], 2)
        taken = controller._observe_block(rows)
        if not taken:  # the first step is not a linear one, so the next are unlikely to be
            self.block = 4
            return self._step_by_step(min(steps, 16), None, None)
        # Steps after an alarm are thrown away, so keep blocks short while alarms are frequent.
        wanted = 2 * self.block if taken == planned else max(4, 2 * taken)
        self.block = min(self._longest, wanted)
        return rows[:, :taken, :-dy], whole[:, taken - 1, -n:]

    def _step_by_step(self, steps: int, asked: Signals, felt: Signals) -> tuple[Tensor, Tensor]:
        fleet, controller, s, dy = self.fleet, self.controller, self.x, self.fleet.state_dim
        rows, y = [], s[:, :dy].clone()
        for t, noise in enumerate(self._plant.noise(self.time, steps).unbind(1)):
            u = act(controller, y.clone(), at(asked, t), at(felt, t) if self._told else None)
            u = checked("controller.act(x)", u, fleet.R.shape[:2], like=y)
            u = fleet._saturate(u.detach().clone())
            s = self._plant.step(s, u, noise, self.time + t, at(felt, t))
            check_bounded(s, self.time + t + 1)
            rows.append(torch.cat([y, u], 1))
            y_next = s if s.shape[1] == dy else s[:, :dy].clone()
            controller.observe(y, u, y_next.clone())
            y = y_next
        return torch.stack(rows, 1), s


def _can_take_blocks(fleet: LinearFleet, controller: Any) -> bool:
    return (
        fleet.input_limits is None
        and not (fleet._wiring is not None and fleet._wiring.rounds)
        and isinstance(controller, Controller)
        and controller._dtype is torch.float64
        and _block_stands_for(controller, "act", "observe")
        and _block_stands_for(fleet, "step")
    )


def _block_stands_for(owner: object, *methods: str) -> bool:
    """A class's `_block` stands for its `methods`, unless a subclass or instance has its own."""
    for names in map(vars, (owner, *type(owner).__mro__)):
        if "_block" in names or any(method in names for method in methods):
            return "_block" in names
    return False
