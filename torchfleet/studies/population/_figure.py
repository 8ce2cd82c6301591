"""The picture of a run on the population."""

from typing import Any

import numpy as np

from ._case import Record

_SHOWN = 1e6  # the largest ratio; a run that diverged is drawn there


def draw(summary: dict[str, Any], records: dict[str, Record]) -> Any:
    """All agents' ratios in order; or, given the `records` of one case, its course in time."""
    from matplotlib.figure import Figure  # slow to import

    figure = Figure((11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, record in records.items():
        left.semilogy(record.cost.cumsum(1).max(0).clip(max=1e30), label=name)
        right.semilogy(np.sqrt(record.error.max(0)).clip(max=1e30), linewidth=0.8)
    if records:
        left.set(xlabel="step", ylabel="cost so far, of the dearest agent")
        right.set(xlabel="step", ylabel="largest weighted error")
    else:
        for name in summary["controllers"]:
            for axes, key in (left, "cost"), (right, "peak"):
                ratios = np.concatenate([c["controllers"][name][key] for c in summary["cases"]])
                shares = 100 * (1 - np.arange(len(ratios)) / len(ratios))
                axes.loglog(np.sort(ratios).clip(1 / _SHOWN, _SHOWN), shares, label=name)
        for axes, what, promise in (left, "cost", 1.5), (right, "peak error", 3):
            axes.axvline(promise, color="gray", linestyle=":")
            axes.set(xlabel=f"{what} over K0's", ylabel="% of agents at or above it")
    # A label is a user's text, and no formula.
    names = list(records or summary["controllers"])
    for text in left.legend(left.lines[: len(names)], names).get_texts():
        text.set_parse_math(False)
    return figure
