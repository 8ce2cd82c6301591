"""The default learner: all rows so far, under a prior that the fleet learns together."""

import math
from dataclasses import replace
from operator import gt
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base._checks import whole_number
from ..._base._group import fleet_sum, fleet_sums
from ..._base._linalg import centred
from ...data._moments import Moments
from ...data._psi import fingerprint
from ...data._transitions import Transitions
from ...data._window import Window, Windowed
from ...features import Affine
from ...model._basis import vec
from ...model._dynamics import SharedDynamics, unshared
from ...model._fit import as_model
from ...model.bayes._arx import Common
from ...model.bayes._family import Family, family_of
from ...model.bayes._learn import infer_own, learn, learn_alone
from ...model.bayes._posterior import Posterior, infer
from .._maps import OfRows
from .._parts import Estimate, Learner, Setup
from ._arx import ARX
from ._changes import has_changed
from ._nominal import Nominal, columns_of
from ._view import View
from ._windowed import newest, whole, window_of

_PROBED = 4  # steps after which the first exploration has put B to the test
_SEARCH = 1.4  # growth of the record between searches for a window, which take longer than a fit
_NUMBERS_AT_ONCE = 2**19  # larger temporaries leave the cache, and then cost page faults too


class BayesianLearner(Learner):
    """The learner of `fit`, kept up as rows arrive.

    With memory it fits kernel-regularised ARX models, `x⁺ - x = (w̄ + δ)ᵀ z + e`. The fleet shares
    w̄, whose prior fades with the lag, and δ is an agent's own. The scales of both priors and of the
    noise maximise the marginal likelihood. `docs/controller.md` has the equations.

    Args:
        rank: of the basis; None finds it.
        prior: an earlier fleet's model. Its family is used until this fleet knows better.
            Or (H, dx, dx + du), a nominal `[A B]` for each agent.
        shares: False leaves each agent to its own rows, with no prior from the fleet.
    """

    saved = (
        *("old", "recent", "suspect", "since", "alarmed", "steps"),
        *("family", "borrowed", "examples", "weights", "shared"),
        *("window", "needed", "searched", "loads", "common", "nominal"),
    )
    nominal: Tensor | None = None
    common: list[Tensor] | None = None  # the fields of the fleet's `Common`, with memory
    needed: list[int] | None = None  # the shortest window that the rows call for
    searched = 0  # the step at which that was last looked for
    _prior: SharedDynamics | None = None

    def __init__(
        self,
        rank: int | None = None,
        prior: SharedDynamics | Tensor | None = None,
        shares: bool = True,
    ) -> None:
        self.rank, self.shares = rank, shares
        self.nominal = prior if isinstance(prior, Tensor) else None
        prior = None if isinstance(prior, Tensor) else prior
        self.family: Family | None = None if prior is None else prior._spread()
        self.borrowed, self._prior = prior is not None, prior
        # A model that was trained by hand knows no spread, so its agents stand in for one.
        by_hand = prior is not None and self.family is None
        self.examples = prior.weights().detach().double() if prior and by_hand else None

    def start(self, setup: Setup) -> None:
        super().start(setup)
        agents, du, dx = setup.K0.shape
        self.size = setup.feature_size
        self.window = list(Window() if setup.finds_memory else setup.window)
        self.loads = self._urgent = False
        if self._prior is not None and any(setup.window):
            self.window = list(window_of(self._prior, dx, du))
            self.family = self.family and newest(self.family, dx)
            self.examples = None if self.examples is None else self.examples[:, :dx]
        self._prior = None
        if self.rank is not None:
            self.rank = whole_number("rank", self.rank, 1, dx * self.size)
        rows = setup.K0.new_zeros(agents, 0, setup.state_size + du + dx)
        none = Transitions._from_rows(rows, dx, None)
        self.old, self.recent = none._sums(setup.features), none._sums(setup.features)
        self.suspect = torch.zeros_like(self.old.count, dtype=torch.bool)
        self.since = torch.zeros_like(self.old.count)  # the step at which `old` begins
        self.alarmed = torch.zeros_like(self.old.count)  # the step at which `recent` begins
        self.steps = 0
        self.weights: Tensor | None = None
        self.shared: Tensor | None = None
        self.forget()

    def forget(self) -> None:
        self._nominal = None if self.nominal is None else Nominal(self.nominal, self.setup)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"rank": self.rank, "shares": self.shares}

    @property
    def _view(self) -> View:
        return View(self.setup, Window(*self.window), self.size, self.loads)

    @property
    def model(self) -> SharedDynamics | None:
        if self.weights is None or self.shared is None:
            return None
        agents, du, dx = self.setup.K0.shape
        family, weights, shared = self.family, self.weights, self.shared
        features = self.setup.features
        features = features.features if isinstance(features, OfRows) else features
        if any(self.window):
            shift = Window(*self.window).shift(dx, du, weights)
            shift = pad(shift, (0, weights.shape[2] - shift.shape[1]))
            weights = torch.cat([weights, shift.expand(agents, -1, -1)], 1)
            shared = pad(shared, (0, 0, 0, len(shift)))
            family = family and whole(family, shift, features, du)
        elif family is not None and features is not self.setup.features:
            family = replace(family, fingerprint=fingerprint(features, dx, du))
        if self.shares and family is not None:
            return as_model(family, weights, shared, du, features)
        model = unshared(weights.shape[1], du, agents, features).to(weights)
        model.theta.data.copy_(vec(weights))
        return model

    def observe(self, data: Transitions) -> None:
        sums = data._sums(Affine() if self.loads else self.setup.features)
        self.recent.gram.add_(sums.gram)
        self.recent.count.add_(sums.count)
        self.steps += data.x.shape[1]

    def expect_loads(self) -> None:
        if self.setup.features is None:  # the constant is taken to have been zero so far
            n, width = self.size, self.old.gram.shape[1]
            spread = torch.eye(width + 1).to(self.old.gram)[torch.arange(width + 1) != n]
            self.old, self.recent = (
                replace(part, gram=spread.T @ part.gram @ spread)
                for part in (self.old, self.recent)
            )
            self.loads = True

    def new_load(self, agents: Tensor) -> None:
        """The rows so far still show A and B, but no longer the constant."""
        if self.loads or type(self.setup.features) is Affine:
            place = self.old.zz.shape[1] - 1
            for part in (self.old, self.recent):
                sums = part.gram[agents], part.count[agents]
                part.gram[agents], part.count[agents] = centred(*sums, place)

    def hurry(self, urgent: bool) -> None:
        self._urgent = urgent

    def alarm(self, agents: Tensor) -> None:
        """Keep the rows after an alarm apart, until there are enough to tell if they differ."""
        fresh = (agents & ~self.suspect).nonzero()[:, 0]
        self._settle(fresh, self.old[fresh] + self.recent[fresh])
        self.suspect[fresh] = True

    def refit(self) -> Estimate | None:
        told = self.borrowed or (self.nominal is not None and not any(self.window))
        refuted = self.setup.finds_memory and self._find_window() and told
        everyone = torch.arange(len(self.old), device=self.since.device)
        view, (sums, recheck) = self._view, self._current(everyone)
        moments, group = view.narrow(sums), self.setup.group
        posterior = self._borrow(moments) if self.borrowed else None
        if not self.borrowed and self._has_lags:
            posterior = self._learn_lags(moments, everyone)
        elif not self.borrowed:
            if not self._has_enough(moments):
                if self._nominal is None or self.steps < _PROBED:
                    return None
                believed = self._believed(moments, everyone)
                return view.estimate(learn_alone(believed, self.setup.group)[1], sums, recheck)
            if self.shares:
                self.family, posterior = learn(moments, self._rank(moments), self.family, group)
            else:
                self.family, posterior = learn_alone(moments, group)
            if self._nominal is not None:
                # The family is of real rows alone: it would count one error once for each agent.
                posterior = infer_own(self.family, self._believed(moments, everyone))
        if posterior is None:
            return None
        self.weights, self.shared = posterior.weights.clone(), posterior.shared.clone()
        return replace(view.estimate(posterior, sums, recheck), provisional=refuted)

    def review(self, agents: Tensor) -> Estimate | None:
        if self.weights is None or self.shared is None:
            return None
        view, (sums, recheck) = self._view, self._current(agents)
        moments = self._believed(view.narrow(sums), agents)
        if self._has_lags and not self.borrowed and (self.common or not self.shares):
            posterior = self._arx(moments).posterior(Common(*self.common) if self.common else None)
        elif self.family is not None:
            posterior = (infer if self.borrowed else infer_own)(self.family, moments)
        else:
            return None
        self.weights[agents], self.shared[agents] = posterior.weights, posterior.shared
        return view.estimate(posterior, sums, recheck)

    @property
    def _has_lags(self) -> bool:
        """Whether ψ begins with a window. A prior's map of the whole window need not."""
        features = self.setup.features
        opaque = isinstance(features, OfRows) and not isinstance(features.features, Windowed)
        return any(self.window) and not opaque

    def _arx(self, moments: Moments) -> ARX:
        setup, (_, du, dx), columns = self.setup, self.setup.K0.shape, self._view.columns
        constant = columns_of(setup.features, dx, setup.state_size - dx, du, setup.K0)[1]
        found = (constant if columns is None else constant[columns]).nonzero()[:1, 0].tolist()
        return ARX(moments, Window(*self.window), du, found[0] if found else None)

    def _learn_lags(self, moments: Moments, everyone: Tensor) -> Posterior | None:
        if self.steps < _PROBED or fleet_sum(self.setup.group, moments.count.sum()) == 0:
            return None
        arx, group = self._arx(self._believed(moments, everyone)), self.setup.group
        if not self.shares:
            return arx.posterior(None)
        common = arx.fit(group)
        posterior, self.common = arx.posterior(common), list(common)
        self.family = arx.family(common, posterior.weights, self._rank(moments), group)
        return posterior

    def _rank(self, moments: Moments) -> int | None:
        return self.rank and min(self.rank, moments.yz.shape[1:].numel())

    def _believed(self, moments: Moments, agents: Tensor) -> Moments:
        # A window that was found has shown the nominal model wrong.
        if self._nominal is None or (self.setup.finds_memory and any(self.window)):
            return moments
        return self._nominal.add_to(moments, agents, self._view.columns)

    def _find_window(self) -> bool:
        """Returns whether the window has changed."""
        view, sums = self._view, self.old + self.recent
        start, search = Window(*(self.needed or self.window)), self.steps >= _SEARCH * self.searched
        needed, window = view.best_window(sums, start, self.shares, search)
        self.searched = self.steps if search else self.searched
        self.needed = list(needed)
        # A prior has seen more than these rows, so only the need for a longer window overrules it.
        if self.borrowed and not any(map(gt, needed, self.window)):
            return False
        if self._nominal is not None and not any(needed):
            # A nominal model has no delay, so while it holds there is none to allow for.
            view = View(self.setup, Window(), self.size, self.loads)
            doubted = self._nominal.doubted(view.narrow(sums), view.columns)
            doubters = fleet_sum(self.setup.group, doubted.sum())
            if self.steps < _PROBED or 2 * doubters < self.setup.fleet_size:
                window = Window()
        if changed := list(window) != self.window:
            self.window, self.borrowed = list(window), False
            self.family = self.examples = self.weights = self.shared = self.common = None
        return changed

    def _has_enough(self, moments: Moments) -> bool:
        """Whether there are enough rows to tell the noise from the dynamics."""
        count, linear = moments.count, sum(self.setup.K0.shape[1:])
        size = moments.zz.shape[1]
        hurried = count.new_tensor(self._urgent or self.setup.first_law == "none")
        sums = (count - size).clamp(min=0).sum(), count.sum(), count.count_nonzero()
        spare, rows, agents, urgent = fleet_sums(self.setup.group, *sums, hurried)
        # With many features, a fleet need not wait until each agent could fit them all alone.
        together = agents > 2 and rows >= max(5 * size, (linear + 4) * int(agents))
        if moments.plain and not any(self.setup.window):  # nor a crowd for more than its inputs
            together = together or rows >= max(50 * size, _PROBED * int(agents))
        early = urgent and rows >= (2 * size if self.shares else size)
        return bool(spare >= 4 or (self.shares and together) or early)

    def _borrow(self, moments: Moments) -> Posterior | None:
        """The posterior under the prior; and give the prior up once this fleet knows better."""
        if self.examples is not None:
            if not self._has_enough(moments):
                return None
            self.family = family_of(self.examples, learn_alone(moments, self.setup.group)[0])
        assert self.family is not None
        if self.steps < 2:
            return None
        posterior = infer(self.family, moments)
        rows, strays = fleet_sums(self.setup.group, moments.count.sum(), posterior.stray.sum())
        agents = self.setup.fleet_size
        outgrown = agents >= self.family.agents and rows >= self.family.rows
        if agents > 2 and (outgrown or 2 * strays > agents) and self._has_enough(moments):
            self.borrowed, self.family, self.examples = False, None, None
        return posterior

    def _current(self, agents: Tensor) -> tuple[Moments, Tensor]:
        """The rows that describe the (h,) `agents` as they are now, and when to look again."""
        size = 1 + _NUMBERS_AT_ONCE // self.old.gram.shape[1] ** 2
        moments, waits = zip(*map(self._sort_out, agents.split(size)), strict=True)
        return Moments.join(moments), torch.cat(waits)

    def _sort_out(self, agents: Tensor) -> tuple[Moments, Tensor]:
        old, recent = self.old[agents], self.recent[agents]
        view = self._view
        changed = has_changed(view.select(old), view.select(recent))
        moments = old.only(~changed) + recent
        enough = 2 * view.select(old[:0]).gram.shape[1] + 10
        suspect = (self.suspect[agents] | changed) & (recent.count < enough)

        began = torch.where(changed, self.alarmed[agents], self.since[agents])
        recheck = torch.where(began > 0, (0.15 * (self.steps - began)).clamp(min=2), math.inf)
        waited = (self.steps - self.alarmed[agents]).clamp(min=enough)
        recheck = torch.minimum(recheck, torch.where(suspect, waited, math.inf))

        self._settle(agents[~suspect], moments[~suspect])
        self.since[agents[~suspect]], self.suspect[agents] = began[~suspect], suspect
        return moments, recheck

    def _settle(self, agents: Tensor, moments: Moments) -> None:
        """Make `moments` all that is known of `agents`. In place, or an alarm would cost O(H)."""
        self.old.gram[agents], self.old.count[agents] = moments.gram, moments.count
        self.recent.gram[agents], self.recent.count[agents] = 0, 0
        self.alarmed[agents] = self.steps
