"""Test whether the model's form is right: if it is, older steps say nothing of the next one."""

import math

import torch
from torch import Tensor

from ..._base._group import fleet_sums
from ..._base._linalg import centred
from ...data._psi import unchecked_psi
from ...data._transitions import Transitions
from ...model._memory import evidence, own_fits
from .._parts import Estimate, Part, Saved, Setup

_LAGS = 6  # of the input, beyond the model's own; one more measurement goes with them
_SAMPLE = 64  # rows at the start of each epoch, so that the test costs little in a long run
_FULL = 400  # rows in a batch
_POOLED = 1000  # of the fleet's latest rows, in the test for whiteness


class ResidualTest(Part):
    """Fits each batch of an agent's rows with and without older steps, and adds up the evidence.

    A batch ends once it speaks against the form, or is full. One cannot refute a model, so that a
    change or a glitch within it does not. That takes dozens of steps, so a quicker test of the
    fleet's latest rows, `validate`, says when a model may be believed.

    Attributes:
        score: (H,) up by one for each batch that spoke against the form, down by one for others.
        refuted: (H,) set once the score is 2, and cleared once it is back at zero.
        colour, white: the same two for the fleet's test, but `white` speaks for the model.
    """

    gram: Saved[Tensor]
    count: Saved[Tensor]
    tested: Saved[Tensor]
    tail: Saved[Tensor]
    run: Saved[Tensor]
    left: Saved[int]
    score: Saved[Tensor]
    refuted: Saved[Tensor]
    loads: Saved[bool]
    latest: Saved[Tensor]
    colour: Saved[float]
    white: Saved[bool]

    def __init__(self, white: bool = False) -> None:
        self.white = white

    def start(self, setup: Setup) -> None:
        super().start(setup)
        (agents, du, dx), zeros = setup.K0.shape, setup.K0.new_zeros
        self._own, self.loads = setup.feature_size + 1, False
        width = 0 if setup.finds_memory else self._own + _LAGS * du + 2 * dx
        self.gram, self.count = zeros(agents, width, width), zeros(agents)
        self.tail = zeros(agents, _LAGS, du + 2 * dx)
        self.run, self.left = zeros(agents, 1), _SAMPLE
        self.score, self.tested = zeros(agents), zeros(agents)
        self.refuted = zeros(agents).bool()
        self.latest, self.colour = zeros(agents, 0, setup.state_size + du + dx), 0

    def expect_loads(self) -> None:
        """The model now has an offset, so a constant error no longer speaks against it."""
        self.loads = True

    def new_load(self, agents: Tensor) -> None:
        """The disturbance on the (h,) `agents` has jumped, and older steps would give that away."""
        if not self.setup.finds_memory:
            sums = self.gram[agents], self.count[agents]
            self.gram[agents], self.count[agents] = centred(*sums, self._own - 1)
            self.run[agents] = _LAGS - 2

    def restart(self, agents: Tensor) -> None:
        """The (h,) `agents` met one step disturbance, which says nothing against the model."""
        self.latest = self.latest.index_fill(0, agents, 0)

    def observe(self, data: Transitions) -> None:
        steps = min(self.left, data.x.shape[1])
        keep = min(256, max(6, _POOLED // self.setup.fleet_size))
        rows = torch.cat([part[:, -keep:] for part in (data.x, data.u, data.x_next)], 2)
        self.latest = torch.cat([self.latest, rows], 1)[:, -keep:]
        if self.setup.finds_memory:
            return
        if steps:
            self._add(*(part[:, :steps] for part in (data.x, data.u, data.x_next, data.mask)))
        if steps < data.x.shape[1]:
            self.run = torch.zeros_like(self.run)
        self.left -= steps

    def _add(self, x: Tensor, rest: Tensor, x_next: Tensor, mask: Tensor) -> None:
        (_, du, dx), steps, window = self.setup.K0.shape, x.shape[1], self.setup.window
        row = torch.cat([x, rest], 2)
        # The oldest input and measurement that the model sees; the rows before hold older ones.
        u = row[..., -du:] if not window.inputs else self._oldest_input(row)
        seen = row[..., window.measurements * dx :][..., :dx]
        past = torch.cat([self.tail, torch.cat([u, seen, x_next], 2)], 1)
        self.tail = past[:, -_LAGS:].clone()
        before = past[:, _LAGS - 1 : -1]

        time = torch.arange(steps).to(x)
        broken = ~mask | ~((before[..., -dx:] - x).abs() <= 2e-7 * x.abs()).all(2)
        began = torch.where(broken, time, -1 - self.run).cummax(1).values
        self.run, counted = steps - 1 - began[:, -1:], time - began >= _LAGS

        z = row if self.setup.features is None else unchecked_psi(self.setup.features, x, rest)
        constant = torch.full_like(z[..., :1], float(self.loads))
        inputs = past[:, :-1, :du].unfold(1, _LAGS, 1).flatten(2)
        rows = torch.cat([z, constant, inputs, before[..., du:-dx], x_next], 2)
        if not counted.all():
            rows = torch.where(counted[..., None], rows, 0)
        self.gram.baddbmm_(rows.mT, rows)
        self.count += counted.sum(1)

    def _oldest_input(self, row: Tensor) -> Tensor:
        (_, du, dx), window = self.setup.K0.shape, self.setup.window
        end = (1 + window.measurements) * dx + window.inputs * du
        return row[..., end - du : end]

    def judge(self, learned: Tensor) -> None:
        """At the end of an epoch: test the batches that have grown by half.

        A quiet K0 hides a delay, so only those who play a `learned` (H,) law can clear their name.
        """
        self.left, width, rules = _SAMPLE, self.gram.shape[1], self.setup.thresholds
        alone, mean = rules.misfit_alone, rules.misfit_together
        if self.setup.finds_memory:
            return
        due = self.count >= (1.5 * self.tested).clamp(width + 10, max(_FULL, width + 10))
        deviations = torch.zeros_like(self.count)
        for agents in due.nonzero()[:, 0].split(1 + 2**19 // width**2) if due.any() else ():
            deviations[agents] = self._deviations(self.gram[agents], self.count[agents])
        # Alike machines have alike faults, so each needs less evidence once most show some.
        total, agents = fleet_sums(self.setup.group, deviations.clamp(max=alone).sum(), due.sum())
        together = agents > 2 and 4 * agents > self.setup.fleet_size and total > mean * agents
        against = deviations > (1 if together else alone)
        agrees = due & (deviations < mean) & ~against & (self.count >= 3 * width)
        self.score = (self.score + against - (agrees & learned).to(self.score)).clamp(0, 3)
        self.refuted = (self.score >= 2) | (self.refuted & (self.score > 0))
        ended = against | (due & (self.count >= _FULL))
        self.gram[ended], self.count[ended] = 0, 0
        self.tested = torch.where(due, self.count, self.tested)

    def validate(self, estimate: Estimate, active: Tensor) -> None:
        """At the end of an epoch: test whether the fleet's latest residuals are white.

        A quiet K0 hides a delay, so a pass counts by the share of agents that are `active` (H,).
        """
        rules, group = self.setup.thresholds, self.setup.group
        total, count, agents = fleet_sums(group, *self._correlations(estimate), active.sum())
        if estimate.provisional:
            self.white = False
        elif count >= rules.white_rows:
            # A wrong form shows in several entries, and a fluke in one.
            found = (total.abs().flatten().topk(2).values[1] / count).item()
            chance = math.sqrt(2 * math.log(total.numel())) + rules.white_margin
            chance /= math.sqrt(min(count.item(), _POOLED))
            # A test that is repeated passes or fails by chance, so no single one reverses a record.
            if found > chance:
                self.colour = min(self.colour + 1, 3)
                self.white = self.white and self.colour <= 1
            elif found < rules.correlation:
                share = 1 if self.setup.finds_memory else int(agents) / self.setup.fleet_size
                self.colour = max(self.colour - max(0.25, share), 0)
                self.white = self.white or self.colour == 0

    def _correlations(self, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """Of the residuals with earlier ones and with the input's moves, times the rows."""
        (_, du, dx), rows, features = self.setup.K0.shape, self.latest, self.setup.features
        z, x_next, counted = rows[..., :-dx], rows[..., -dx:], rows.any(2, keepdim=True)
        moves = z[..., -du:].diff(dim=1, prepend=z[:, :1, -du:]) * counted
        z = z if features is None else unchecked_psi(features, z[..., :dx], z[..., dx:])
        errors = x_next - z @ estimate.weights.mT
        errors = (errors * counted).nan_to_num(0.0, 0.0, 0.0)
        if self.loads:
            errors = (errors - errors.sum(1, True) / counted.sum(1, True).clamp(min=1)) * counted
        # An entry that is predicted all but exactly has only round-off left to test.
        least = 0.01 * (x_next - rows[..., :dx]).norm(dim=1, keepdim=True)
        errors = (errors / errors.norm(dim=1, keepdim=True).maximum(least)).nan_to_num(0.0)
        past = torch.cat([errors, (moves / moves.norm(dim=1, keepdim=True)).nan_to_num(0.0)], 2)
        errors = errors * counted.sum(1, keepdim=True)
        lags = range(1, _LAGS + 1)
        sums = [errors[:, k:].flatten(0, 1).T @ past[:, :-k].flatten(0, 1) for k in lags]
        return torch.stack(sums), counted.sum()

    def _deviations(self, gram: Tensor, count: Tensor) -> Tensor:
        dx = self.setup.K0.shape[2]
        shorter, longer = (
            own_fits(gram, count, torch.arange(n), dx) for n in (self._own, gram.shape[1] - dx)
        )
        freedom = (longer.weights - shorter.weights).clamp(min=1)
        # Wilson and Hilferty: the cube root of a χ² is nearly normal.
        root = (1 + evidence(shorter, longer) / freedom).clamp(min=0) ** (1 / 3)
        return (root - 1 + 2 / (9 * freedom)) * (4.5 * freedom).sqrt()
