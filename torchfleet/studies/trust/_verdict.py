"""Give each log a verdict, and its A and B their standard errors."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data._form import history
from ...data._moments import Moments
from ...data._psi import jacobian
from ...data._window import Window
from ...model._dynamics import SharedDynamics
from ...model._find_form import Tie, find_tie
from ...model.bayes._learn import infer_own, learn
from ...model.bayes._posterior import Posterior
from ..evaluation._errors import Divergence
from ..evaluation._logs import Logs
from . import _rivals
from ._beliefs import Beliefs
from ._causes import Doubt
from ._inputs import EXACTLY, PURE, TIED, beside_a_sine, jumps_along, own_share
from ._leaps import leaps
from ._plants import Law, Plant, mismatch
from ._table import CHANCE, SPARE, Regression, Table, longest_window

_POLLED = 64  # logs that say what the typical one lacks
_APART, _DEARER = 0.25, 1.5  # the `mismatch` and the `excess` from which a rival matters
_FAINT = 0.02  # of a state's spread: sensor noise, such as rounding, that no law need filter
_MARGINAL = 0.99  # the size of a pole that may be an integrator
# The causes that are only the best of several accounts, and give way to one that is shown.
_VAGUE = {"dead time", "sensor noise", "hidden state", "unlogged load", "nonlinear", "misfit"}
_DIVERGES = Doubt(
    "diverges", "its model runs away on the log's inputs, taken forwards or backwards"
)
_SAME_ROW = Doubt("same row", "the state answers the input of its own row")
_EITHER_WAY = Doubt("feedback", "a row's input and state are tied, and either may move the other")


def judge(
    logs: Logs,
    model: SharedDynamics,
    moments: Moments,
    gains: dict[str, Tensor],
    divergence: list[Divergence],
) -> tuple[list[Doubt | None], Tensor]:
    """Why not to trust each log's `gains`, or None; and the standard errors of each `[A G B]`."""
    (dx, du), agents, size = logs.dims, len(logs.each), model.state_dim
    longest = longest_window(dx, du, sum(logs.form), int(moments.count.median()))
    slopes = torch.eye(size + du, dtype=torch.float64)
    if model.features is not None:
        slopes = jacobian(model.features, slopes[:1] * 0, size)[1][0]
    posterior = _posterior(model, moments.newest(dx))
    fitted = torch.cat([gains["A"], gains["G"], gains["B"]], 2)[:, :dx]
    weights = model.weights()[:, :dx]
    Q, R = (gains[name].expand(agents, -1, -1) for name in "QR")

    def table(h: int) -> Table:
        return Table(logs.each[h], dx, model.features, longest)

    polled = {h: table(h) for h in range(0, agents, 1 + (agents - 1) // _POLLED)}
    suspected = _rivals.suspects(list(polled.values()))
    doubts, errors = [], fitted.new_zeros(agents, size, size + du)
    for h in range(agents):
        own = polled.pop(h, None) or table(h)
        y = own.next_x
        noises = own.model.noise(y) * own.size[y] * own.size[y, None], own.size[y].square().diag()
        law = Law(gains["K"][h], Q[h], R[h], logs.form.window, torch.stack(noises))
        plant = Plant(fitted[h], logs.form.window, du, model.disturbances)
        beliefs = Beliefs(own, weights[h], plant, slopes, posterior[h : h + 1])
        sine = beside_a_sine(logs.each[h])
        doubt = _unfit(logs, h, beliefs, sine) or _refuted(logs, h, beliefs, law, sine, suspected)
        if doubt and doubt.cause in _VAGUE and _tie(logs, h) is Tie.FEEDTHROUGH:
            doubt = _SAME_ROW
        if divergence[h] and _diverges_wrongly(divergence[h], doubt, model, h, logs, own):
            doubt = _DIVERGES
        doubts.append(doubt)
        errors[h, :dx] = beliefs.standard_errors()
    return doubts, errors


def _posterior(model: SharedDynamics, moments: Moments) -> Posterior:
    """The belief from one-step errors, which a model of free runs does not hold."""
    if (family := model._spread()) is not None:
        return infer_own(family, moments)
    order = model._form.order(moments.state_dim, model.input_dim, model.feature_dim)
    return learn(moments, model.rank, order=order)[1]


def _tie(logs: Logs, h: int) -> Tie:
    """The test of `feedthrough="auto"`, which unlike `_rivals.tied` allows for hidden states."""
    log, dx = logs.each[h], logs.dims[0]
    rows = log._like(log.x[..., :dx], log.u, log.x_next[..., :dx], log.mask)
    return Tie.NONE if logs.form.feedthrough else find_tie([rows])


def _diverges_wrongly(
    how: Divergence, doubt: Doubt | None, model: SharedDynamics, h: int, logs: Logs, table: Table
) -> bool:
    """Whether divergence is the plainest fault. Feedback may have held a plant that is unstable."""
    inputs = table.nothing.adding(torch.cat([table.u, table.past_u[:16].flatten()]))
    if not inputs.shows(torch.cat([table.x, table.next_x]), table.next_steered, CHANCE):
        return doubt is None or doubt.cause in _VAGUE
    log, A = logs.each[h], model.weights()[h]
    if model.features is not None:
        middle = torch.cat([log.x, log.u], 2)[log.mask].mean(0, keepdim=True)
        A = A @ jacobian(model.features, middle, model.state_dim)[1][0]
    # An integrator drifts, but only an unstable pole excuses a run that explodes.
    needed = 1 if how is Divergence.EXPLODES else _MARGINAL
    return doubt is None and torch.linalg.eigvals(A[:, : model.state_dim]).abs().max() < needed


def _unfit(logs: Logs, h: int, beliefs: Beliefs, sine: Tensor) -> Doubt | None:
    """What keeps a log from showing its plant, whatever the model."""
    table, log, dx = beliefs.table, logs.each[h], logs.dims[0]
    if wraps := logs.wraps[h]:
        return Doubt("wrap", f"{wraps[0]!r} jumps by a whole turn")
    if table.model.spare < SPARE + dx or history(log)[log.mask].median() < 1:
        return Doubt("few rows", "too few rows follow each other to check the model")
    if leap := leaps(log, dx):
        if leap.wraps:
            return Doubt("wrap", f"{logs.states[leap.state]!r} jumps by a whole turn")
        return Doubt("glitch", f"{logs.states[leap.state]!r} jumps across its whole range")
    if (spreads := table.nothing.left.diagonal()[table.steered]).min() == 0:
        return Doubt("little excitation", f"{_least(logs, spreads)} never changes")
    if sine.min() < PURE:
        if jumps_along(table):
            return Doubt("same row", "the state jumps with the input of its own row")
        return Doubt("single sine", f"{_least(logs, sine)} shows the plant at one frequency")
    if beliefs.alone.min() < EXACTLY:
        return _unexcited(logs, beliefs, sine, "the log cannot show what it does")
    return None


def _refuted(
    logs: Logs, h: int, beliefs: Beliefs, law: Law, sine: Tensor, suspected: Tensor
) -> Doubt | None:
    """The plainest fault of the model or its gain, since that would also show as later ones."""
    table = beliefs.table
    best = _rivals.longer(table, logs.form.delays, suspected)
    # Delays can hide a load or an effect within the row, but they cure neither.
    hidden = logs.form.delays and not logs.form.feedthrough
    short = table.without_delays() if hidden else table
    needed = _rivals.longer(short, 0, suspected) if hidden else best
    if _rivals.followed_load(table, best):
        return Doubt("unlogged load", "the input follows something that also moves the state")
    tied = not logs.form.feedthrough and _rivals.tied(short, needed)
    if tied and _rivals.written_late(short, needed):
        return _SAME_ROW if _rivals.opposes(short) else _EITHER_WAY
    if tied and _rivals.unforetold(short, needed) and (tie := _tie(logs, h)) is not Tie.FEEDBACK:
        return _SAME_ROW if tie is Tie.FEEDTHROUGH else _EITHER_WAY
    first = _rivals.lack(short, needed) if hidden and needed is not short.model else None
    if first and first.cause == "unlogged load":
        return first
    if _rivals.curved(table, best):
        return Doubt("nonlinear", "squares and cubes of the state and input explain the errors")
    if not law.K.isfinite().all():
        return Doubt("no gain", "none stabilises its model")

    lacking = best is not table.model and _matters(beliefs, law, best)
    if not lacking:
        if beliefs.strays and beliefs.free and _matters(beliefs, law, table.model):
            return Doubt("misfit", "the fleet's model for it is far from what its own rows show")
        if not (sign := _uncertain(beliefs, law) or _untimed(table, law)):
            return None
    if first and first.cause == "sensor noise":  # which the delays were to mend
        return first
    return _rivals.lack(table, best) if lacking else _unexcited(logs, beliefs, sine, sign)


def _uncertain(beliefs: Beliefs, law: Law) -> str:
    """How the rows are too few for the gain, if they are."""
    table, delays = beliefs.table, law.window.inputs
    d, u = torch.cat([table.u[None], table.past_u[:delays]]).tensor_split([len(table.d)], 1)
    given = table.nothing.adding(torch.cat([table.within(Window(delays)), d.flatten()]))
    if not given.shows(u.flatten(), table.next_x, CHANCE):
        return "no effect of an input stands out from the noise"
    risk = law.risk(*beliefs.own(table.model))
    if risk and beliefs.borrows:
        risk = law.risk(beliefs.plant, beliefs.fleet_errors)
    return f"the gain fails on {risk:.0%} of the plants that fit the log" if risk else ""


def _untimed(table: Table, law: Law) -> str:
    """Whether a model without delays has rows under feedback that a dead time explains as well."""
    if law.window.inputs or not table.model.shows(table.next_steered, table.next_x, CHANCE):
        return ""
    late = table.nothing.adding(torch.cat([table.x, table.past_u.flatten()]))
    return "" if late.shows(table.u, table.next_x, CHANCE) else "a dead time would not show"


def _unexcited(logs: Logs, beliefs: Beliefs, sine: Tensor, sign: str) -> Doubt:
    table, name = beliefs.table, _least(logs, beliefs.alone)
    if sine.min() < TIED:
        return Doubt("single sine", f"{_least(logs, sine)} is nearly one sine, and {sign}")
    states, past = (
        table.within(Window(logs.form.delays)),
        torch.cat([table.past_u[: logs.form.delays].flatten(), table.d]),
    )
    unforeseen, left = (
        table.nothing.adding(columns).left.diagonal()[table.steered]
        for columns in (past, torch.cat([past, states]))
    )
    dictated = (left < PURE * unforeseen) & (unforeseen > EXACTLY)
    if dictated.any() or table.model.shows(table.next_steered, table.next_x, CHANCE):
        return Doubt("feedback", f"{name} follows the state with too little else, and {sign}")
    if own_share(table, table.x[:0]).min() < TIED:
        others = "other inputs" + " or disturbances" * bool(logs.disturbances)
        sign = f"{name} moves with {others}, and {sign}"
    elif unforeseen.min() < PURE:
        sign = f"{name} is too smooth to tell its delays apart, and {sign}"
    return Doubt("little excitation", sign)


def _least(logs: Logs, values: Tensor) -> str:
    return repr(logs.inputs[int(values.argmin())])


def _matters(beliefs: Beliefs, law: Law, fit: Regression) -> bool:
    """Whether the plant of `fit` answers inputs otherwise, or wants another gain."""
    table, y = beliefs.table, beliefs.table.next_x
    rival, errors = beliefs.own(fit)
    # A longer fit is set against the log's own, which shares its chance errors.
    ours = beliefs.plant if fit is table.model else beliefs.own(table.model)[0]
    if mismatch(ours, rival, table.size[y], table.size[table.steered]) > _APART:
        return True
    law = replace(law, noises=(fit.noise(y) * table.size[y] * table.size[y, None])[None])
    if law.excess(rival) > _DEARER:
        return True
    if fit is table.model:
        return False
    # A surprise that is mostly not carried forward was the sensor's, and a gain passes it on.
    usual, surprise = (p.rows[:, : len(y)] / table.size[y, None] for p in (ours, rival))
    carried = (surprise * usual).sum(0) / usual.square().sum(0)
    slow = usual.diagonal() * table.size[y] > 0.5
    noisy = slow & (carried < 0.6) & (fit.noise(y).diagonal() > _FAINT**2)
    return bool(noisy.any() or law.risk(rival, errors))
