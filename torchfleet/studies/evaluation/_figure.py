"""Draw prediction against measurement for a good, the median and the worst log."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from torch import Tensor

from ...io.logs._report import printable
from ...model._dynamics import SharedDynamics
from ...model._runs import Rows, Runs
from ._correlation import draw_correlation
from ._errors import ASTRAY, LONG_RUN, Predictor
from ._holdout import Split
from ._report import LABELS

_STATES = 4  # drawn at most
_BLOCKS = 4  # held-out blocks drawn at most
_COLOURS = {"shared": "#0072b2", "each_alone": "#e69f00", "one_for_all": "#009e73"}


def draw(
    summary: dict[str, Any], splits: Sequence[Split], predictor: Predictor, model: SharedDynamics
) -> Figure:
    """A column for each log, a row for each of the first states, a free run, and the errors."""
    reach = "many_steps" if any(len(split.starts) for split in splits) else "one_step"
    steps = summary["horizon"] if reach == "many_steps" else 1
    errors = [log[reach]["shared"] for log in summary["logs"]]
    ranked = sorted((h for h, e in enumerate(errors) if e is not None), key=errors.__getitem__)
    # Not the best log, which is usually a machine at rest.
    places = {len(ranked) // 4: "lower-quartile", len(ranked) // 2: "median", -1: "worst"}
    chosen = {ranked[place]: name for place, name in places.items()}
    states = summary["states"][: min(_STATES, predictor.measured)]

    heights = [1.4 + 2.1 * len(states), 2.8, 2.5]
    figure = Figure(figsize=(max(8, 4.4 * len(chosen)), sum(heights)), layout="constrained")
    places_down = figure.add_gridspec(3, height_ratios=heights)
    upper, middle, lower = (figure.add_subfigure(places_down[row]) for row in range(3))
    clock = "time (s), gaps closed up" if summary["period"] else "step"
    for axes, h in zip(middle.subplots(1, len(chosen), squeeze=False)[0], chosen, strict=True):
        state, lost = _draw_free_run(axes, h, splits[h], predictor, model, summary["period"] or 1)
        log = summary["logs"][h]
        title = (
            f"error {log['free_run']['shared']:.3g}" + "; another run diverges" * log["diverges"]
        )
        axes.set_title("diverges" if lost and log["diverges"] else title, fontsize=9)
        axes.set_ylabel(_short(summary["states"][state], 24), parse_math=False)
        axes.set_xlabel(clock)
    middle.suptitle("A free run, on the inputs alone; held-out rows are shaded")
    grid = upper.subplots(len(states), len(chosen), sharex="col", squeeze=False)
    below = lower.subplots(1, len(chosen), squeeze=False)[0]
    for column, axes, (h, place) in zip(grid.T, below, chosen.items(), strict=True):
        draw_correlation(axes, model, h, splits[h].log, predictor.measured)
        cause = summary["logs"][h]["cause"]
        axes.set_title(f"not trusted: {cause}" if cause else "trusted", fontsize=9)
        _draw_log(column, h, splits[h], predictor, steps, summary["period"] or 1)
        name = _short(summary["logs"][h]["name"], 46)
        title = f"{place} log, " * (len(chosen) > 1) + f"error {errors[h]:.3g}\n{name}"
        column[0].set_title(title, fontsize=9, parse_math=False)
        column[-1].set_xlabel(clock)
    for axes, name in zip(grid[:, 0], states, strict=True):
        axes.set_ylabel(_short(name, 24), parse_math=False)
    some = f" (first {_STATES} of {predictor.measured} states)" * (predictor.measured > _STATES)
    upper.suptitle(f"Held-out rows, predicted {steps} step{'s' * (steps > 1)} ahead{some}")
    upper.legend(loc="outside lower center", handles=grid[0, 0].lines, ncols=4, frameon=False)
    below[0].set_ylabel("correlation")
    lower.suptitle("One-step errors: a right model leaves no correlation with earlier rows")
    handles = below[0].get_legend_handles_labels()[0]
    lower.legend(loc="outside lower center", handles=handles, ncols=3, frameon=False)
    return figure


def _draw_log(
    column: Sequence[Axes], h: int, split: Split, predictor: Predictor, steps: int, period: float
) -> None:
    log, starts = split.log, split.starts if steps > 1 else split.test
    # Show the part of a long log in which the state moves most.
    count = min(len(starts), _BLOCKS if steps > 1 else 10 * _BLOCKS)
    moved = ((log.x_next[0, starts + steps - 1] - log.x[0, starts]) / predictor.spread).norm(dim=1)
    starts = starts[int(moved.unfold(0, count, 1).sum(1).argmax()) :][:count]
    first = max(0, int(starts[0]) - 2 * steps)
    shown = slice(first, int(starts[-1]) + 3 * steps)
    measured = torch.where(log.mask[0, shown, None], log.x[0, shown], torch.nan).numpy()
    runs = dict(zip(predictor.weights, predictor.run(h, log, starts, steps), strict=True))
    # Each run begins at its measured state, and a NaN lifts the pen before the next.
    times = (starts[:, None] + torch.arange(steps + 2)).flatten().numpy() * period
    begin = log.x[0, starts, None]
    for state, axes in enumerate(column):
        clock = (first + np.arange(len(measured))) * period
        axes.plot(clock, measured[:, state], color="0.1", linewidth=0.8, zorder=4, label="measured")
        for method, colour in _COLOURS.items():
            run = _until_lost(runs[method], begin, predictor.spread)
            path = torch.cat([begin, run, begin * torch.nan], 1)[..., state].flatten()
            ours = method == "shared"
            style = {"linewidth": 2.2 if ours else 1.2, "zorder": 2 + ours, "color": colour}
            axes.plot(times, path.numpy(), label=LABELS[method], **style)  # type: ignore[arg-type]
            if ours:  # the limits stay here, so that a baseline that diverges hides nothing
                low, high = axes.get_ylim()
                margin = max(0, float(predictor.spread[state]) / 4 - (high - low)) / 2
                axes.set_ylim(low - margin, high + margin)
        axes.spines[["top", "right"]].set_visible(False)


def _draw_free_run(
    axes: Axes, h: int, split: Split, predictor: Predictor, model: SharedDynamics, period: float
) -> tuple[int, bool]:
    """The log's longest run. Returns the state shown, which is missed most, and if it is lost."""
    batch = next(Rows.of([split.log], predictor.measured).runs(LONG_RUN))
    run = Runs(*(part[:1] for part in batch))
    paths = dict(
        zip(predictor.weights, predictor.free_runs(run, model._form.window, h), strict=True)
    )
    misses = (paths["shared"] - run.measured)[0].norm(dim=0)
    state = int((misses / predictor.spread[: len(misses)]).argmax())
    rows = split.log.mask[0].nonzero()[run.at[0], 0]
    clock, measured = (rows + 1).numpy() * period, run.measured[0, :, state]
    margin = max(float(measured.max() - measured.min()), float(predictor.spread[state])) / 4
    low, high = float(measured.min()) - margin, float(measured.max()) + margin
    held_out = torch.isin(rows, split.test).tolist()
    axes.fill_between(clock, low, high, where=held_out, color="0.92", linewidth=0)
    for method, colour in _COLOURS.items():
        ours = method == "shared"
        path = _until_lost(paths[method], run.measured, predictor.spread)[0, :, state].numpy()
        axes.plot(clock, path, color=colour, linewidth=1.6 if ours else 0.9, zorder=2 + ours)
    axes.plot(clock, measured.numpy(), color="0.1", linewidth=0.8, zorder=4)
    axes.set_ylim(low, high)
    axes.spines[["top", "right"]].set_visible(False)
    return state, bool(_until_lost(paths["shared"], run.measured, predictor.spread).isnan().any())


def _until_lost(runs: Tensor, near: Tensor, spread: Tensor) -> Tensor:
    """`runs` (R, K, dx), with NaN once they have diverged: wild swings would paint over all."""
    far = ((runs - near).abs() > ASTRAY * spread[: runs.shape[2]]).any(2, keepdim=True).long()
    return torch.where(far.cumsum(1) > far, torch.nan, runs)


def _short(name: str, length: int) -> str:
    font = get_font(findfont(FontProperties()))
    # An escape tells names apart, where the font would draw a row of like boxes.
    name = "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in printable(name))
    return name if len(name) <= length else "…" + name[1 - length :]
