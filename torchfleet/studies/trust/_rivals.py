"""Other accounts of a log than the model's, and which of them explains it best."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...data._window import Window
from ._causes import Doubt
from ._inputs import TIED, own_share
from ._table import CHANCE, Regression, Table, inverse_root, price

_SUSPECTED = 0.05  # in place of CHANCE, for a column that the fleet as a whole needs
_FURTHER = 0.005  # the same, for each column once the model is known to lack some
_MOST_COLUMNS = 24
_NEARLY = 0.8  # of the best account's evidence
_EXACT_LAW = 1e-4  # of the model's error variance: what rounding leaves of a controller's equation


def suspects(tables: Sequence[Table]) -> Tensor:
    """Flags for the columns of the window that the typical log needs, though it may be too short
    to show it alone."""
    from scipy.special import bdtrc

    dx, width = tables[0].dims[0], len(tables[0].window)
    evidence = torch.stack([t.model.each(t.window, t.next_x) for t in tables])
    votes = (evidence > price(dx, _SUSPECTED)).sum(0)
    by_chance = torch.from_numpy(bdtrc(votes.numpy() - 1, len(tables), _SUSPECTED))
    return by_chance < CHANCE / width


def longer(table: Table, delays: int, suspected: Tensor) -> Regression:
    """The model, with whatever of the past improves it by more than chance."""
    fit, targets, dx = table.model, table.next_x, table.dims[0]
    # Noise shows in a whole step of the past together, and dead time in one column far back.
    for lag in range(delays + 1, min(delays + 2, table.longest.measurements) + 1):
        step = table.within(Window(lag, lag))
        if fit.shows(step, targets, CHANCE):
            fit = fit.adding(step)
    first = torch.where(suspected, price(dx, _SUSPECTED), price(dx, CHANCE * 2 / len(suspected)))
    if fit is table.model and not (fit.each(table.window, targets) > first).any():
        return fit
    return _select(fit, table.window, targets, _MOST_COLUMNS, first.clamp(max=price(dx, _FURTHER)))


def _select(
    fit: Regression, columns: Tensor, targets: Tensor, most: int, prices: Tensor | float
) -> Regression:
    for _ in range(most):
        worth = fit.each(columns, targets) - prices
        if worth.max() <= 0 or fit.spare < 2 * len(targets) + 4:
            break
        fit = fit.adding(columns[worth.argmax(), None])
    return fit


def _worth(table: Table, base: Regression, columns: Tensor) -> float:
    """The evidence for `columns`, less what choosing so many would give by chance."""
    evidence, freedom = base.gain(columns, table.next_x)
    return evidence - 2 * freedom


def tied(table: Table, best: Regression) -> bool:
    """Whether a row's own input explains much of its measurement, as feedback also makes it do."""
    # A disturbance moves on between rows, so its next value may well matter.
    x, d, u, next_x, next_u = table.x, table.d, table.steered, table.next_x, table.next_steered
    if not table.model.shows(next_u, next_x, CHANCE**2):
        return False
    evidence = _worth(table, table.model, next_u)
    # The next input can also stand in for earlier ones.
    if evidence < _worth(table, table.model, best.used) and not best.shows(next_u, next_x, CHANCE):
        return False
    direct = table.solve(torch.cat([table.features, next_u]))[0][:, -len(u) :].norm()
    return bool(direct >= 0.2 * table.solve(torch.cat([x, d, u]))[0][:, -len(u) :].norm())


def written_late(table: Table, best: Regression) -> bool:
    """Whether each input was logged a row late, so that the next one alone explains a step.

    A law with memory, solved for the measurement, reads the same. But it is either exact, or its
    set point and the plant's answer leave a part for the past to explain.
    """
    x, next_x, next_u = table.x, table.next_x, table.next_steered
    shifted = table.nothing.adding(torch.cat([x, table.d, next_u]))
    if shifted.noise(next_x).det() < _EXACT_LAW * table.plain.noise(next_x).det():
        return False
    past = torch.cat([table.steered, table.within(Window(1, 1)), best.used[len(table.features) :]])
    if shifted.shows(past, next_x, CHANCE**2):
        return False
    static = table.nothing.adding(torch.cat([next_x, table.u, table.next_d]))
    return static.shows(x, next_u, CHANCE**2)


def opposes(table: Table) -> bool:
    """Whether inputs that were logged a row late would have been negative feedback."""
    x, next_u, whole = table.x, table.next_steered, table.nothing.left
    B = table.solve(torch.cat([x, table.d, next_u]))[0][:, -len(next_u) :]
    root = inverse_root(whole[x][:, x])
    return bool((B @ whole[next_u][:, x] @ root @ root.T).trace() < 0)


def unforetold(table: Table, best: Regression) -> bool:
    """Whether a tie lacks the plain sign of feedback: that measurements foretell the input."""
    x, next_u = table.x, table.next_steered
    free, lacking = bool(own_share(table, x).min() > TIED), best is not table.model
    # The past may be needed only because it foretells the next input.
    past, rest = (
        _worth(table, fit, best.used) for fit in (table.model, table.model.adding(next_u))
    )
    if free and past > 0.3 * _worth(table, table.model, next_u) and rest < 0.1 * past:
        return True
    inputs = table.nothing.adding(torch.cat([table.u, table.past_u[:16].flatten()]))
    if inputs.shows(x, next_u, 0.01):
        return False
    # A tight static law looks the same, but it holds no input and leaves the model nothing to lack.
    return free or lacking or table.held


def followed_load(table: Table, best: Regression, least: float = _NEARLY) -> bool:
    """Whether the input follows something slow that also moves the state.

    Later inputs then tell as much about a step as earlier ones, which no effect of theirs could.
    That must give the share `least` of the best evidence.
    """
    base, around = table.plain, torch.cat([table.before, table.after])
    if not base.shows(around, table.next_x, CHANCE):
        return False
    (before, freedom), (after, _) = (base.gain(c, table.next_x) for c in around.chunk(2))
    if max(before, after) > 2 * min(before, after) + price(freedom, _SUSPECTED):
        return False
    others = max(_worth(table, base, columns) for columns in (best.used, table.next_u))
    if _worth(table, base, around) < least * others:
        return False
    inputs = slice(len(table.x) + len(table.d), len(base.used))
    slow, quick = (table.solve(c)[0][:, inputs] for c in (base.used, base.adding(around).used))
    return bool((slow - quick).norm() > 0.3 * quick.norm())


def curved(table: Table, best: Regression) -> bool:
    """Whether powers of the state and input explain a good part of each step, and the past less."""
    if not len(table.powers) or not best.shows(table.powers, table.next_x, CHANCE):
        return False
    if _worth(table, table.model, table.powers) < _worth(table, table.model, best.used):
        return False
    y = table.next_x
    bent = (table.model.noise(y) - table.model.adding(table.powers).noise(y)).diagonal()
    driven = (table.nothing.adding(table.x).noise(y) - table.plain.noise(y)).diagonal()
    return bool(bent.sum() > 0.1 * driven.sum())


def lack(table: Table, best: Regression) -> Doubt:
    """Why the past matters, in a log where it does."""
    past, y, base = table.past_u, table.next_x, table.model
    whole = _worth(table, base, best.used)
    late = _select(base, past.flatten(), y, 2 * past.shape[1], price(len(y), _SUSPECTED))
    chosen, loaded = late.used[len(base.used) :], _cancels(table, best)
    if len(chosen) and not loaded and _worth(table, base, chosen) >= _NEARLY * whole:
        lag, column = (past == chosen[0]).nonzero()[0].tolist()
        rows, what = 1 + lag, "a disturbance" if column < len(table.d) else "an input"
        return Doubt("dead time", f"{what} acts {rows} row{'s' * (rows > 1)} late")
    if _averages_readings(table):
        return Doubt("sensor noise", "the readings are noisy, and the model takes that for motion")
    by_inputs = _worth(table, base, table.earlier_u.flatten())
    if loaded or by_inputs < whole / 2 or followed_load(table, best, 0.3):
        return Doubt("unlogged load", "something slow that is not logged pushes the state")
    return Doubt("hidden state", "earlier rows tell more than the state holds")


def _step_back(table: Table) -> Tensor:
    """`[x(t), u(t), x(t - 1), u(t - 1)]`."""
    return torch.cat([table.x, table.u, table.within(Window(1, 1))[len(table.x) :]])


def _cancels(table: Table, best: Regression) -> bool:
    """A load is told from past steps less what their inputs did, so those cancel the new input."""
    columns = torch.cat([_step_back(table), best.used[len(table.features) :]]).unique()
    noise = table.plain.noise(table.next_x).diagonal().sqrt()
    weights = noise.new_zeros(len(noise), len(table.size))
    weights[:, columns] = table.solve(columns)[0] / table.size[columns] / noise[:, None]
    old = weights[:, table.earlier_u].sum(1) * table.size[table.u]
    new = weights[:, table.u] * table.size[table.u]
    effect, earlier = new.square().sum(0), old.square().sum(0)
    plain = (effect > 0.05 * effect.max()) & (earlier < 9 * effect)
    return bool((plain & ((old * new).sum(0) < -0.6 * effect)).any())


def _averages_readings(table: Table) -> bool:
    """Whether the reading before counts with the last one, and takes weight from it.

    To follow a trend, it would count against it.
    """
    (dx, du), step = table.dims, _step_back(table)
    noise = table.plain.noise(table.next_x).diagonal().sqrt()
    weights, usual = (table.solve(c)[0] / noise[:, None] for c in (step, step[: dx + du]))
    last, before, usual = (w[:, :dx] * noise for w in (weights, weights[:, dx + du :], usual))
    return bool((before * (last @ last)).sum() > 0 and ((last - usual) * usual).sum() < 0)
