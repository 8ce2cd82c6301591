"""The loop behind every controller: measurement, memory, learner, law, supervisor, input."""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

from .._base._checks import (
    ArrayLike,
    as_tensor,
    check_finite,
    check_shape,
    checked,
    name_agents,
)
from .._base._linalg import times
from .._base._random import TILE_STEPS, NoiseStream
from ..data._transitions import Transitions
from ..data._window import Window
from ..model._dynamics import SharedDynamics
from . import _storage, _upgrade
from ._account import Account, Bill
from ._angles import Angles
from ._background import Worker
from ._governor import Governor
from ._intake import Intake
from ._maps import is_affine
from ._memory import Memory
from ._meter import Action, Meter, both
from ._modes import Reason
from ._no_backup import excitation
from ._parts import Aim, Learner, Part, Safeguard, Saved, Schedule, Setup
from ._policy import Policy, StateSpace
from ._reference import ReferenceModel
from ._refit import Refitter, Result, Snapshot
from ._status import Status
from ._supervisor import Supervisor
from .laws._law import Law, Situation
from .safeguards._gate import StabilityGate
from .safeguards._residuals import ResidualTest
from .safeguards._runaway import RunawayMonitor

if TYPE_CHECKING:
    import pandas

_NUMBERS_HELD = 2**20  # in rows that wait to be summed


class Guard(NamedTuple):
    """(H,) whose residuals show that the model's form is wrong: in one batch of rows, or in two."""

    doubted: Tensor
    refuted: Tensor


class Controller(Part):
    """The base of `AdaptiveLQR`, `AdaptiveLQG` and `AdaptiveMPC`. It holds their parts."""

    _step: Saved[int]
    _epoch: Saved[int]
    _epoch_end: Saved[int]
    _rows: Saved[list[Tensor]]
    _masks: Saved[list[Tensor | None]]
    _limits: Saved[tuple[Tensor, Tensor] | None]
    _follows: Saved[bool]  # whether a disturbance is estimated
    _action: Saved[Action | None]
    _misfits: Saved[tuple[Tensor, Tensor]]
    _warned: Saved[bool]

    _dtype = torch.float64
    _first_law: Callable[[Tensor], ArrayLike] | None = None

    def _assemble(
        self,
        setup: Setup,
        learner: Learner,
        law: Law,
        schedule: Schedule,
        safeguard: Safeguard,
        guard: bool,
        background: bool,
        told: bool = False,
    ) -> None:
        self.learner, self.law, self.schedule, self.safeguard = learner, law, schedule, safeguard
        self._policy, self._memory, self._runaway = Policy(), Memory(), RunawayMonitor()
        self._reference, self._angles = ReferenceModel(), Angles()
        self._governor = Governor() if setup.rate_limits and not law.plans_moves else None
        self._account = Account(law.stage_cost) if guard else None
        # The stock gate only compares with K0, so it cannot forbid an agent that has none.
        advisory = type(safeguard).admit is StabilityGate.admit
        self._supervisor = Supervisor(self._policy, self._account, safeguard.final, advisory)
        self._meter = None
        if self._account is not None:
            self._meter = Meter(self._supervisor, self._account, law, self._reference)
        # A user's prior or learner is believed until the fleet has the rows to test it.
        test = ResidualTest(white=told) if guard else None
        self._refitter = Refitter(learner, schedule, test, law, safeguard)
        for name, part in self._parts().items():
            part.start(_storage.setup_of(name, setup))
        self._limits, self._follows, self._warned = setup.limits, False, False
        self._rows, self._masks, self._action = [], [], None
        self._misfits = Guard(*torch.zeros_like(self._policy.learned).expand(2, -1))
        self._worker = Worker() if background else None
        self._backlog: list[Callable[[], None]] = []
        self._step, self._epoch = 0, 1
        self._epoch_end = self._refitter.begin_epoch(1, 0)
        self.forget()
        self._explore(schedule.exploration(1, None, self._policy.learned).to(setup.K0))

    def _parts(self) -> dict[str, Part]:
        parts = {
            "policy": self._policy,
            "memory": self._memory,
            "angles": self._angles,
            "governor": self._governor,
            "reference": self._reference,
            "disturbance": self._reference.disturbance,
            "runaway": self._runaway,
            "residuals": self._refitter.test,
            "baseline": self._account and self._account.baseline,
            "account": self._account,
            "region": self._supervisor.region,
            "supervisor": self._supervisor,
            "learner": self.learner,
            "law": self.law,
            "schedule": self.schedule,
            "safeguard": self.safeguard,
            "loop": self,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def forget(self) -> None:
        setup, (agents, du, dx) = self.setup, self.setup.K0.shape
        self._model: SharedDynamics | None = None
        self._noise = NoiseStream(setup.seed, "exploration", agents, du, setup.first_agent)
        self._intake = Intake(setup, self._memory, self._angles, self._reference, self._policy)
        width = setup.state_size + du + dx
        self._hold = max(1, min(TILE_STEPS, _NUMBERS_HELD // max(1, agents * width)))
        self._curved = not is_affine(setup.features)
        affine = setup.features is not None and not self._curved
        heeds = self.law.linear or self.law.heeds_loads
        self._loaded = (affine and heeds and not self.safeguard.final) or setup.disturbances > 0
        self._action = self._action and Action(*self._action)
        self._stale = torch.zeros_like(self._policy.learned)  # stopped since the last snapshot
        self._find_stop()

    # One step

    def act(
        self,
        x: ArrayLike,
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Tensor:
        """The inputs (H, du) for the measurements `x` (H, dx), exploration included.

        Args:
            reference: a set point (H, dx) or (dx,), or a preview (H, N, dx) whose index 0 is now
                and whose last entry is held. Q then weighs `x - reference`, and R only the input
                beyond that which follows the reference.
            disturbance: the measured disturbances, in the same forms: now, or a forecast.
            mask: (H,) False for an agent with no reading, whose `x` may be NaN. A learned law
                answers its model's prediction. Any other agent gets its last input again.
        """
        if reference is not None and self.safeguard.final:
            raise ValueError("reference: expected None, as the paper's controller only regulates")
        x, blind, state, fresh, preview = self._intake.reading(x, reference, disturbance, mask)
        policy, memory, meter = self._policy, self._memory, self._meter
        if (alarms := self.safeguard.screen(x.unsqueeze(1))) is not None:
            self._alarm(alarms[:, 0], None)
        self._screen_demand(x, preview, fresh)
        normals = self._noise.at(self._step).to(x.device)
        error = x if preview is None else x - preview.select(1, 0)
        if self._first_law is None:
            backup = times(self.setup.K0, error)
        else:  # at every step, so that it is ready to take over
            try:
                given = self._first_law(error.to(self._dtype, copy=True))
            except TypeError as failure:
                failure.add_note("K0 was given a torch tensor; numpy.asarray makes it an array")
                raise
            backup = checked("K0(x)", given, policy.offset.shape, like=x).detach().clone()
        plain = self.law.linear and self._first_law is None and not self._loaded
        if plain and preview is None and blind is None and self._governor is None:
            u, aim, bound = policy.input(state, normals), None, None
        else:
            exploration = policy.exploration.bmm(normals).squeeze(2)
            exploration = exploration if blind is None else exploration * ~blind[:, None]
            u, aim, bound = self._answer(state, fresh, preview, backup, exploration)
        if blind is not None:
            held = (blind & ~policy.learned)[:, None]
            u, backup = memory.applied.where(held, u), memory.applied.where(held, backup)
        if self._limits is not None:
            u, backup = u.clamp_(*self._limits), backup.clamp_(*self._limits)
        departure, cut = (u - backup).abs_(), None
        if meter is not None:
            u, cut = meter.restrict(u, backup, departure)
        if (rates := self.setup.rate_limits) is not None:
            u = u.clamp(*(memory.applied + rate for rate in rates))
            u = u if self._limits is None else u.clamp_(*self._limits)
        limited = self.law.limited
        self._action = Action(u, backup, departure, preview, aim, bound, limited, cut, blind)
        return u.clone() if self._dtype is u.dtype else u.to(self._dtype)

    def _answer(
        self,
        state: Tensor,
        fresh: Tensor | None,
        preview: Tensor | None,
        backup: Tensor,
        exploration: Tensor,
    ) -> tuple[Tensor, list[Tensor] | None, Tensor | None]:
        """The input before its limits; the fields of any `Aim`; and who leaves the linear law."""
        policy, model = self._policy, self._reference
        gap, u, K, course, fields, bound = state, policy.offset, policy.K, None, None, None
        if preview is not None or self._loaded:
            with _ordinary_mode():
                self._expect_loads()
                aim = model.aim(preview, fresh, policy.learned)
            course = partial(model.course, preview, fresh, policy.learned)
            # A law that outlasted its model has only its own offset.
            u = aim.input if preview is not None else aim.input.where(model.known[:, None], u)
            gap, fields = state - aim.state, [aim.state, aim.following, u]
        if self._governor is not None:
            K, bound = self._governor.gain(gap, K, policy.learned)
        u = u + times(K, gap)
        if not self.law.linear:
            anew = torch.zeros_like(policy.learned) if fresh is None else fresh
            told = state, u, exploration, policy.learned, anew, self._step, preview, course
            answer = as_tensor("law.act", self.law.act(Situation(*told)), u).detach()
            check_shape("law.act", answer, u.shape)
            u = torch.where(policy.learned[:, None], answer, u)
            check_finite("law.act", u)
            if (left := self.law.bound) is not None:
                bound = left if bound is None else bound | left
        if self._first_law is not None:
            u = backup.where(self.on_K0.unsqueeze(1), u)
        return u + exploration, fields, bound

    def _expect_loads(self) -> None:
        if not self._follows:
            self._flush()
            self._tell(self._refitter.expect_loads)
            self._follows = True

    def _screen_demand(self, x: Tensor, preview: Tensor | None, fresh: Tensor | None) -> None:
        if self._meter is not None and (found := self._meter.new_demand(x, preview, fresh)):
            self._stop_trials(found[0], Reason.NEW_DEMAND, self.setup.thresholds.dwell + found[1])

    def observe(
        self,
        x: ArrayLike | Transitions,
        u: ArrayLike | None = None,
        x_next: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
    ) -> None:
        """Learn from one step of every agent. It is charged to this controller if `act` came first.

        Args:
            x, x_next: (H, dx). `x` may also be a whole `Transitions`, and then comes alone.
            u: (H, du) as really applied.
            mask: (H,) False for an agent whose step does not count, such as a reset or a lost
                sample. Its values may be anything, NaN too. A step that began with no reading in
                `act` never counts.
            disturbance: (H, nd) or (nd,) as it really was; by default, as `act` was last told.
        """
        if isinstance(x, Transitions) and all(v is None for v in (u, x_next, mask, disturbance)):
            self._observe_all(x)
            return
        given = x, u, x_next, mask, disturbance
        row, fresh, real = self._intake.row(*given, self._action, self._follows)
        if torch.is_inference_mode_enabled():  # the state is updated in place, in any mode
            with torch.inference_mode(False):
                self._observe_row(row.clone(), fresh, real)
        else:
            self._observe_row(row, fresh, real)

    def _observe_all(self, data: Transitions) -> None:
        (agents, du, dx), nd = self.setup.K0.shape, self.setup.disturbances
        found, expected = (len(data), data.input_dim, data.state_dim), (agents, nd + du, dx)
        if found != expected:
            raise ValueError(f"data: expected (agents, inputs, states) = {expected}, found {found}")
        self._action = None
        for step in range(data.x.shape[1]):
            x, u, x_next, mask = (t[:, step] for t in (data.x, data.u, data.x_next, data.mask))
            Controller.observe(self, x, u[:, nd:], x_next, mask, u[:, :nd] if nd else None)
            self._settle()

    def _observe_row(self, row: Tensor, fresh: Tensor | None, mask: Tensor | None) -> None:
        action, self._action = self._action, None
        whole = self._memory.advance(row, fresh, mask, action.blind if action else None, self._step)
        row = (row if mask is None else row.where(mask[:, None], 0)).unsqueeze(1)
        counted, watched, heeded = None if whole is None else whole[:, None], row, whole
        if self._follows:
            self.safeguard.aim(Aim(*action.aim) if action and action.aim else None)
            watched = self._less_disturbance(row, counted)
        alarms, wild = self.safeguard.watch(watched), None
        if alarms is not None:
            heeded = both(heeded, ~self._reference.disturbance.settling)
            wild = self.safeguard.discard(watched, self._step, counted)
            counted = counted if wild is None else both(counted, ~wild)
            # Who left its law on purpose is not held to it, unless the model is misspecified.
            if action and action.bound is not None:
                heeded = both(heeded, ~action.bound)
            if action and action.cut is not None:
                heeded = both(heeded, ~action.cut | self._misfits[0])
            alarms = both(heeded, alarms[:, 0]) if action or self.safeguard.final else None
        self._rows.append(row)
        self._masks.append(counted)
        if not self.law.linear:
            kept = row if counted is None else torch.where(counted[..., None], row, 0)
            self.law.observe(kept, None if counted is None else counted[:, 0])

        overruns = changed = None
        if action and self._meter is not None:
            u = self._memory.applied
            overruns, changed = self._meter.observe(action, row, u, fresh, mask, wild)
        self._step += 1
        if changed is not None:
            self._stop_trials(changed, Reason.ACTUATOR, self.setup.thresholds.dwell)
        self._advance(alarms, overruns, row)

    def _less_disturbance(self, row: Tensor, counted: Tensor | None) -> Tensor:
        """The row less the disturbance that was expected in it."""
        expected, jumped = self._reference.observe(row, counted)
        if jumped is not None:
            self._flush()
            clean = (self._reference.disturbance.since == 0) & self._supervisor.white
            self._tell(partial(self._refitter.new_load, jumped.nonzero()[:, 0], clean[jumped]))
        row, dx = row.clone(), expected.shape[2]
        row.narrow(2, -dx, dx).sub_(expected)
        return row

    # Many steps at once, for a simulator that can roll a linear closed loop out by itself

    def _block(self, steps: int) -> tuple[Tensor, Tensor] | None:
        """K and `v` (H, T, du) such that `u = K x + v` for the next T ≤ `steps` steps, if so."""
        others = self._limits, self._first_law, self._worker
        added = self.setup.state_size > self.setup.K0.shape[2] or self.setup.angles
        if (
            not self.law.linear
            or self._follows
            or self._loaded
            or added
            or any(other is not None for other in others)
        ):
            return None
        normals = self._noise.take(self._step, min(steps, self._stop - self._step))
        return self._policy.K, self._policy.open_loop(normals.to(self._policy.K.device))

    @torch.inference_mode(False)
    def _observe_block(self, rows: Tensor) -> int:
        """Take in rows (H, T, 2 dx + du) played by `_block`, as far as the first switch.

        Returns how many were taken. The result equals that of single steps, up to round-off.
        """
        K0, watched = self.setup.K0, self._supervisor.watched[:, None]
        dx = K0.shape[2]
        fresh, modes = self._memory.recall(rows[:, 0, :dx])[1], self._supervisor.mode
        before = self.safeguard.screen(rows[..., :dx])
        steps = _first(before, watched, rows.shape[1])
        if before is not None and steps == 0:
            self._alarm(before[:, 0], None)
        self._screen_demand(rows[:, 0, :dx], None, fresh)
        if self._supervisor.mode is not modes or steps == 0:
            return 0
        account, meter, overruns, rows = self._account, self._meter, None, rows[:, :steps]
        if account is not None and meter is not None:
            u, backup = (t.transpose(0, 1) for t in (rows[..., dx:-dx], rows[..., :dx] @ K0.mT))
            departure = (u - backup).abs_()
            if meter.share(departure[0], account.cusum) is not None:
                return 0
            first = account.cusum[None]
            meter.begin(rows, None, fresh, None)
            overruns = account.overruns(bill := account.bill_block(rows))
            share = meter.share(departure, torch.cat([first, bill.cusum[:-1]]))
            steps = steps if share is None else max(1, _first(share.T < 1, None, steps))
        after = self.safeguard.watch(rows[:, :steps])
        stops = None if overruns is None else overruns.any(0).T
        steps = 1 + min(_first(after, watched, steps - 1), _first(stops, None, steps - 1))
        self._flush()
        rows = rows[:, :steps]
        wild = None if after is None else self.safeguard.discard(rows, self._step, None)
        self._feed(rows, None if wild is None else ~wild)
        if meter is not None:
            bill, wild = Bill(*(part[:steps] for part in bill)), None if wild is None else wild.T
            meter.charge(bill, u[:steps], None, wild, departure[:steps], backup[:steps])
        self._memory.advance(rows[:, -1].clone(), None, None, None, self._step)
        self._action = None
        self._step += steps
        after, overruns = (f if f is None else f[:, steps - 1] for f in (after, overruns))
        self._advance(after, overruns, rows[:, -1:])
        return steps

    # Between steps

    def _advance(self, alarms: Tensor | None, overruns: Tensor | None, row: Tensor) -> None:
        if overruns is not None:
            self._stop_trials(overruns[0], Reason.OVER_BUDGET, self.setup.thresholds.dwell)
            self._stop_trials(overruns[1], Reason.PEAK_ERROR, self.setup.thresholds.dwell)
        if alarms is not None:
            self._alarm(alarms, row)
        if len(self._rows) >= self._hold:
            self._flush()
        if self._step >= self._stop or self._worker is not None:
            self._between_steps()

    @torch.inference_mode(False)
    def _alarm(self, agents: Tensor, row: Tensor | None) -> None:
        agents = agents & self._supervisor.watched
        if agents.any():
            wait = self.safeguard.alarm(agents, self._step, row)
            self._stop_trials(agents, Reason.ALARM, wait.clamp(min=1))

    def _stop_trials(self, agents: Tensor, reason: Reason, wait: Tensor | float) -> None:
        if not agents.any():
            return
        with torch.inference_mode(False):
            failed = agents & self._supervisor.watched
            if failed.any() and reason != Reason.NEW_DEMAND:
                self._flush()
                self._tell(partial(self.learner.alarm, failed))
            self._supervisor.stop(agents, reason, self._step, wait)
            self._stale = self._stale | agents
            self._find_stop()

    def _tell(self, call: Callable[[], None]) -> None:
        """Call the refitter's parts: now, or once a refit in the background is through."""
        self._backlog.append(call)
        if self._worker is None:
            self._backlog.pop()()

    def _flush(self) -> None:
        if not self._rows:
            return
        rows, mask = torch.cat(self._rows, 1), None
        if any(given is not None for given in self._masks):
            every = torch.ones_like(self._policy.learned)[:, None]
            mask = torch.cat([every if given is None else given for given in self._masks], 1)
        self._rows, self._masks, dx = [], [], self.setup.K0.shape[2]
        self._angles.check(rows[..., :dx], rows[..., -dx:])
        self._feed(rows, mask)

    def _feed(self, rows: Tensor, mask: Tensor | None) -> None:
        rows = rows if mask is None else rows.where(mask[..., None], 0)
        data = Transitions._from_rows(rows, self.setup.K0.shape[2], mask)
        self._tell(partial(self._refitter.observe, data))
        self._policy.observe(data)
        self._runaway.observe(data.x, data.x_next)

    def _find_stop(self) -> None:
        self._stop = math.ceil(min(self._epoch_end, self._supervisor.next_review))

    def _between_steps(self) -> None:
        """Review who is due, take up a refit that has ended, and start one that is due."""
        worker, supervisor = self._worker, self._supervisor
        if self._step >= supervisor.next_review:
            supervisor.review(self._step)
            self._find_stop()
        if worker is not None and worker.job is not None:
            if worker.job.done():
                self._collect()
        elif self._step >= self._epoch_end or supervisor.waiting.any():
            self._flush()
            backlog, self._backlog = self._backlog, []
            job = partial(self._refitter.run, self._snapshot(), backlog)
            self._take_over(job()) if worker is None else worker.submit(job)
        elif self._backlog:
            self._backlog.pop(0)()

    @torch.inference_mode(False)
    def _settle(self) -> None:
        """Wait for the background, so that every part is up to date."""
        if self._worker is not None and self._worker.job is not None:
            self._collect()
        while self._backlog:
            self._backlog.pop(0)()

    def _collect(self) -> None:
        assert self._worker is not None
        job = self._worker.take()
        if (error := job.exception()) is None:
            self._take_over(job.result())
            return
        if self._epoch_end <= self._step:  # try again after as long as the schedule would wait
            self._epoch_end = self._step + max(1, self._step // 8)
        self._find_stop()
        warnings.warn(
            f"a refit in the background failed, so the last law stays: {error!r}",
            RuntimeWarning,
            stacklevel=2,
        )

    def _snapshot(self) -> Snapshot:
        policy, supervisor, whole = self._policy, self._supervisor, self._step >= self._epoch_end
        agents = None if whole else supervisor.waiting.nonzero()[:, 0]
        self._epoch += whole
        self._stale = supervisor.waiting = torch.zeros_like(self._stale)
        suspects = torch.zeros_like(supervisor.review_at)
        if whole and not self.safeguard.final:
            quiet = ~policy.exploration.any((1, 2)) | (self._account is None)
            suspects, certain = self._runaway.look(self.on_K0, quiet, self._step)
            supervisor.give_up(certain, self._step)
        alone, account = supervisor.no_backup, self._account
        return Snapshot(
            self._step,
            self._epoch,
            agents,
            policy.point,
            policy.learned.clone(),
            alone,
            eligible=supervisor.eligible | alone,
            active=supervisor.on_trial | alone,
            suspects=suspects,
            motion=self._runaway.motion,
            state=self._memory.state.clone(),
            goal=0 * self._runaway.motion if account is None else account.reference,
            failures=supervisor.failures,
        )

    @torch.no_grad()
    def _take_over(self, result: Result) -> None:
        self._model, supervisor, proposal = None, self._supervisor, result.proposal
        if result.epoch_end is not None:
            self._epoch_end = result.epoch_end
        if result.misfits is not None:
            self._note_misfits(*result.misfits)
        if proposal is not None:
            design = proposal.design
            learned = supervisor.consider(proposal, self._step, self._stale)
            self.law.adopt(design, learned)
            smoothing = None
            if self._governor is not None and proposal.gains is not None:
                smoothing = self._governor.adopt(design, proposal.gains, learned)
            self._reference.adopt(design, proposal.noise, smoothing)
            if design.estimate.window is not None:
                self._memory.used = list(design.estimate.window)
            if self.safeguard.final and (refused := ~self._policy.learned).any():
                self.learner.alarm(refused)
            self.safeguard.arm(design, learned, self._policy.exploration[design.agents])
        elif result.exploration is not None:
            self._explore(result.exploration)
        self._find_stop()

    def _explore(self, factors: Tensor) -> None:
        """Before the first model. An agent with no backup cannot wait for exploration to grow."""
        alone = self._supervisor.no_backup
        if alone.any():
            loud = excitation(self.setup, self._runaway.motion, self._step)
            factors = torch.where(alone[:, None, None], loud, factors)
        self._supervisor.explore(factors)

    def _note_misfits(self, suspected: Tensor, refuted: Tensor) -> None:
        self._misfits = suspected, refuted
        if self._curved:  # a curve only approximates, and these have nothing else
            refuted = refuted & ~self._supervisor.no_backup
        if refuted.any() and not self._warned:
            self._warned = True
            remedy = "a longer memory, or None" if any(self.setup.window) else "AdaptiveLQG"
            warnings.warn(
                f"the model's form is wrong for {name_agents(refuted)}: older steps predict its "
                "errors, as they do under delays, noisy sensors or hidden state. Use "
                f"{remedy}, or `features` for a nonlinear plant; `controller.guard.refuted` flags "
                "all such agents",
                RuntimeWarning,
                stacklevel=2,
            )

    # What a user sees

    @property
    def K(self) -> Tensor:
        """(H, du, ds): a copy of the gains in use, on the measurement and then any past in use."""
        return self._policy.gains(self.window).to(self._dtype, copy=True)

    @property
    def on_K0(self) -> Tensor:
        """(H,): the agents that play K0, whether not yet, for now or for good. See `status`."""
        return ~self._policy.learned & ~self._supervisor.no_backup

    @property
    def guard(self) -> Guard | None:
        """What the residual test has found; None with `guard=False`."""
        return None if self._account is None else Guard(*(f.clone() for f in self._misfits))

    def status(self) -> "pandas.DataFrame":
        """A row for each agent, which says what it plays and why. `docs/safety.md` has the words.

        The columns are `mode`; `reason`, why it last switched; `since`, the step at which it did;
        and `cost_ratio`, what it has paid over K0's estimated cost.
        """
        return self._status().table(self.setup.first_agent)

    def _status(self) -> Status:
        return Status.of(self._supervisor, self._memory.unseen, self._step)

    @property
    def window(self) -> Window:
        """How many past measurements, past inputs and running averages the laws in use see."""
        return self._policy.window(Window(*self._memory.used))

    @property
    def model(self) -> SharedDynamics | None:
        """The latest model; None before the first fit. Changing it does not change the control.

        With memory, its state is the window. It waits for a refit that runs in the background.
        """
        self._settle()
        if self._model is None:
            model = self.learner.model
            self._model = None if model is None else copy.deepcopy(model).to(self._dtype)
            if self._model is not None:
                self._model.disturbances = self.setup.disturbances
        return self._model

    def state_space(self) -> StateSpace:
        """The linear law in use, from measurement to input, as matrices A, B, C and D.

        It leaves out exploration, safeguards, limits, and what is added for a reference or a
        constant force. Its state is the past in the window, so without memory only `D = K` is not
        empty. It is for `u = +K x`: close the loop with positive feedback.
        """
        if self._first_law is not None and self.on_K0.any():
            raise ValueError(
                "state_space: expected linear laws, found agents on a K0 that is a function; "
                "wait until on_K0 is False for all"
            )
        parts = self._policy.state_space(self.window)
        return StateSpace(*(part.to(self._dtype).contiguous() for part in parts))

    def state_dict(self) -> dict[str, Any]:
        """All that has been learned, as tensors and plain types that `torch.save` can store."""
        self._settle()
        return _storage.save(self._parts(), self._first_law)

    @torch.inference_mode(False)
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from `state`, exactly. Build this controller as the saved one was built."""
        self._settle()
        _storage.load(state, self._parts(), self._first_law, self._limits)

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return vars(self)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "_supervisor" in attributes:
            vars(self).update(attributes)
            return
        # An earlier release pickled it whole: start it anew, and load what it held.
        setup, (learner, law, schedule, safeguard), guard, state = _upgrade.unpickled(attributes)
        background = attributes.get("_worker") is not None
        self._assemble(setup, learner, law, schedule, safeguard, guard, background)
        self._dtype, self._first_law = (
            attributes.get("_dtype", self._dtype),
            attributes.get("_first_law"),
        )
        identity = _storage.identity(self._parts())
        del identity["settings"][3 + (state["version"] > 2) :]  # before format 3, the law had none
        self.load_state_dict(identity | state)

    def to(self, target: torch.dtype | torch.device | str) -> Self:
        """Move to a device, or set the dtype of `act`, `K` and `model`. Learning stays float64."""
        if isinstance(target, torch.dtype):
            if not target.is_floating_point:
                raise ValueError(f"target: expected a floating-point dtype, found {target}")
            self._dtype, self._model = target, None
            return self
        try:
            target = torch.device(target)
        except (RuntimeError, TypeError):
            raise ValueError(f"target: expected a dtype or a device, found {target!r}") from None
        state = self.state_dict()
        if self.setup.features is not None:
            self.setup.features.to(target)
        rates = self.setup.rate_limits
        rates = rates and (rates[0].to(target), rates[1].to(target))
        self.setup = replace(self.setup, K0=self.setup.K0.to(target), rate_limits=rates)
        self._limits = None
        self.load_state_dict(state)
        return self


def _ordinary_mode() -> AbstractContextManager[Any]:
    """For state that is later updated in place, which that of inference mode cannot be."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


def _first(alarms: Tensor | None, agents: Tensor | None, otherwise: int) -> int:
    """The first step with an alarm (H, T) for one of the `agents`; `otherwise` at the latest."""
    if alarms is None:
        return otherwise
    alarms = alarms if agents is None else alarms & agents
    return min([otherwise, *alarms.any(0).nonzero()[:1, 0].tolist()])
