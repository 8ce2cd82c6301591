"""The whole learned model, run forward, with how far each prediction may be believed."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._linalg import eye_like
from .._disturbance import DisturbanceEstimator
from .._maps import is_affine
from .._parts import Design, Setup
from ._law import Course
from ._planner import Planner

_LOST = 100.0  # the squared error, in usual steps, at which a curve is half given up
_SURE = 2.0  # times its variance, which the square of a curvature's effect must pass


class Paths(NamedTuple):
    """States (H, S, N + 1, ds), inputs (H, S, N, du) and `belief` (H, S, N + 1), 0 to 1."""

    states: Tensor
    inputs: Tensor
    belief: Tensor


class RolloutPlanner(Planner):
    """A planner that keeps the model itself, and not only its linearisation.

    Attributes:
        squares: (H, dx + du) the sums of the squared steps of x, and of u. They give the units.
        follows: whether a reference has been given, so that a disturbance is estimated too.
    """

    saved = (*Planner.saved, "squares", "follows", "loads")

    def start(self, setup: Setup) -> None:
        self._load, self._curved = DisturbanceEstimator(), not is_affine(setup.features)
        self._load.start(setup)
        super().start(setup)
        self.squares, self.follows = torch.zeros_like(self.low), False

    @property
    def loads(self) -> list[Tensor | None]:
        return [getattr(self._load, name) for name in self._load.saved]

    @loads.setter
    def loads(self, values: list[Tensor | None]) -> None:
        vars(self._load).update(zip(self._load.saved, values, strict=True))

    def units(self) -> tuple[Tensor, Tensor]:
        """The size of a usual step (H, dx), and of the inputs' range (H, du)."""
        usual = (self.squares / self.sums[:, -1:].clamp(min=1)).sqrt()
        motion, effort = usual.where(usual > 0, 1).split([self.dx, self.du], 1)
        span = (self.high - self.low)[:, : self.du] / 2
        return motion, span.where(span.isfinite(), effort)

    def _kept(self, design: Design) -> dict[str, Tensor]:
        kept, (weights, posterior) = (
            super()._kept(design),
            (design.estimate.weights, design.estimate.posterior),
        )
        constant = 0 * weights[..., 0] if design.estimate.offset is None else design.estimate.offset
        metric = self.units()[0][design.agents].pow(-2) / self.dx
        error = kept["doubt"] if posterior is None else posterior.uncertainty(metric.diag_embed())
        factor, failed = torch.linalg.cholesky_ex(kept["noise"])
        factor = torch.where(failed[:, None, None] == 0, factor, eye_like(factor))
        miss = torch.cat([-weights, eye_like(factor).expand_as(factor), -constant[..., None]], 2)
        reader = torch.linalg.solve_triangular(factor, miss, upper=False).mT
        linear = torch.cat([design.A, design.B], 2).mT
        own = {"linear": linear, "error": error, "metric": metric[..., None]}
        own["bend"] = torch.cat([weights.mT, -linear[..., : self.dx]], 1)
        own["bent"] = (constant - design.drift[:, : self.dx])[:, None]
        return kept | own | {"factor": factor, "reader": reader}

    def observe(self, row: Tensor, counted: Tensor | None) -> None:
        super().observe(row, counted)
        state, u, x_next = row.split([self.setup.state_size, self.du, self.dx], 2)
        # A row that does not count is zero.
        self.squares = self.squares + torch.cat([x_next - state[..., : self.dx], u], 2)[:, 0] ** 2
        if self.follows and self.model:
            known = self.model["reader"].any((1, 2))
            seen = torch.cat([self.features(state, u), x_next, torch.ones_like(u[..., :1])], 2)
            known, doubt = known if counted is None else known & counted, self.model["doubt"]
            places = torch.arange(doubt.shape[1], device=doubt.device)
            reader = self.model["reader"]
            self._load.observe(seen, reader, self._load.estimate(reader), known, doubt, places)

    def drift(self, course: Course) -> Tensor:
        """(H, N, ds) what the linear model adds at each step, with all disturbances."""
        load = self._load.estimate(self.model["reader"]).mean @ self.model["factor"].mT
        ds, forecast = len(self.entries), self.setup.layout.disturbance(course.states[:, 1:])
        steady = self.model["drift"][:, None] + pad(load, (0, ds - self.dx))
        return steady + pad(forecast, (ds - forecast.shape[2], 0))

    def step(self, s: Tensor, u: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        """The next states (H, M, ds), and the model's squared error (H, M), in usual steps."""
        model, dx, size, window = self.model, self.dx, self.setup.state_size, s
        if s.shape[2] < size:
            window = s.new_zeros(*s.shape[:2], size).index_copy_(2, self.entries, s)
        z = self.features(window, u)
        away = z - model["centre"][:, None] if self.setup.features is None else z
        error = torch.linalg.vecdot(away.bmm(model["error"]), away).abs()
        after = torch.baddbmm(drift, torch.cat([s, u], 2), model["linear"])
        if not self._curved:  # it holds at any size, so its error counts against its own step
            moved = (after - s)[..., :dx].square().bmm(model["metric"])[..., 0]
            return after, error / moved.clamp(min=1)
        # Curvature counts as far as it stands out from the error, and not at all far from the data.
        bend = torch.baddbmm(model["bent"], torch.cat([z, s, u], 2), model["bend"])
        effect = bend.square().bmm(model["metric"])[..., 0]
        trust = (1 - _SURE * error / effect).clamp(min=0) / (1 + error / _LOST)
        after[..., :dx] += (trust[..., None] * bend).nan_to_num(0.0, 0.0, 0.0)
        return after, error

    def roll_out(
        self, s: Tensor, pushes: Tensor, gains: Tensor, uses: Tensor, drift: Tensor
    ) -> Paths:
        """From `s` (H, ds), play `u = push + K s` within the limits.

        Args:
            pushes: (H, S, N, du).
            gains, uses: (H, N, G du, ds) several K for each step, and (S, G) which a path uses.
        """
        low, high = self.low[:, None, : self.du], self.high[:, None, : self.du]
        states, inputs = [s[:, None].expand(-1, len(uses), -1)], []
        errors = [torch.zeros_like(states[0][..., 0])]
        rates, layout = self.setup.rate_limits, self.setup.layout
        for push, K, added in zip(
            pushes.unbind(2), gains.unbind(1), drift.split(1, 1), strict=True
        ):
            answers = states[-1].bmm(K.mT).unflatten(2, (-1, self.du))
            u = push + (answers * uses[..., None]).sum(2)
            if rates is not None:
                u = u.clamp(*(layout.last_input(states[-1]) + rate[:, None] for rate in rates))
            after, error = self.step(states[-1], u := u.clamp(low, high), added)
            errors.append(error)
            states.append(after)
            inputs.append(u)
        belief = 1 / (1 + torch.stack(errors, 2).cumsum(2).nan_to_num(torch.inf))
        return Paths(torch.stack(states, 2), torch.stack(inputs, 2), belief)
