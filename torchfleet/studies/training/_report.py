"""The table, summary.json and figure of `torchfleet train`."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._base._formats import stamp
from ..._base._group import Group, fleet_sum, shard_position
from ...sim._fleet import Fleet
from ...sim._linear import LinearFleet
from ...sim._simulate import Simulation
from .._runs import Outcome, table, write_figure, write_json

VERSION = 1
_COLUMNS = {
    "excess_cost/mean": "excess cost",
    "excess_cost/worst": "worst agent",
    "regret/mean": "regret",
    "subspace_distance": "distance",
    "rank": "rank",
    "agents_on_K0": "on K0",
}


def summarise(simulation: Simulation, group: Group) -> dict[str, Any]:
    """The last value and the whole curve of each TensorBoard tag."""
    figures = simulation.figures
    place, count = shard_position(group, 1)
    worst = torch.zeros(count, dtype=torch.float64)
    worst[place] = simulation.totals[2].max()
    final = figures[-1] | {"excess_cost/worst": fleet_sum(group, worst).max().item()}
    curves = {tag: [row[tag] for row in figures] for tag in figures[-1] if tag in figures[0]}
    return {"final": final, "times": simulation.times, "curves": curves}


def report(folder: Path, settings: Any, fleet: Fleet, summaries: dict[str, Any]) -> Outcome:
    about = {"fleet": settings.fleet, "agents": fleet.agents, "steps": settings.steps}
    content = stamp("train-summary", VERSION) | about | {"controllers": summaries}
    write_json(folder / "summary.json", content)
    title = f"{Path(settings.fleet).name}, {fleet.agents:,} agents, seed {settings.seed}"
    write_figure(folder / "train.png", _draw(title, summaries, isinstance(fleet, LinearFleet)))

    rows = [[name, *map(s["final"].get, _COLUMNS)] for name, s in summaries.items()]
    text = table(["controller", *_COLUMNS.values()], rows)
    text += f"\n\nCosts are per agent, over {settings.steps:,} steps. The run is in {folder}"
    return Outcome(folder, content, text)


def _draw(title: str, summaries: dict[str, Any], linear: bool) -> Figure:
    panels = {
        "excess_cost/mean": "Excess cost per agent",
        **({"regret/mean": "Regret per agent"} if linear else {"cost/mean": "Cost per agent"}),
        "subspace_distance": "Subspace distance",
        "rank": "Rank in use",
        "agents_on_K0": "Agents on K0",
    }
    panels = {t: n for t, n in panels.items() if any(t in s["curves"] for s in summaries.values())}
    if len(panels) > 4:  # the rank goes beside the distance
        del panels["rank"]
    figure = Figure(figsize=(3.3 * len(panels), 3.4), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for axes, (tag, label) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for index, (name, summary) in enumerate(summaries.items()):
            curves = summary["curves"]
            if tag in curves:
                named = f"{name}, rank {curves['rank'][-1]}" if tag == "subspace_distance" else name
                axes.plot(summary["times"], curves[tag], f"C{index}", label=named)
        axes.set(title=label, xlabel="step", xscale="log")
        axes.grid(alpha=0.3)
        ends = [line.get_ydata()[-1] for line in axes.lines]
        if tag == "subspace_distance":
            least = min(min(line.get_ydata()) for line in axes.lines)
            axes.set(**{"yscale": "log"} if 0 < least < 0.1 else {"ylim": (-0.05, 1.05)})
        elif tag in ("rank", "agents_on_K0"):
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        elif max(ends) > 30 * max(1, min(ends)):
            axes.set_yscale("symlog")
        axes.legend(frameon=False)
    return figure
