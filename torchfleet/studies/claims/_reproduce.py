"""Measure the paper's claims, and give each a verdict."""

import os
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imread

from ..._base._checks import whole_number
from ..._base._files import write_atomically
from ..._base._formats import stamp
from ...io.logs._report import printable
from .._runs import Outcome, _cell, events, new_run, table, write_figure, write_json
from . import EXPERIMENTS
from ._report import Report, Results
from ._trials import run_trials
from ._verdicts import CONFIDENCE

SUMMARY_VERSION = 1
_SEEDS, _QUICK_SEEDS = 12, 2
_HEADER = ("claim", "measurement", "rule", "verdict")


def reproduce(
    quick: bool = False, jobs: int | None = None, logdir: str | os.PathLike[str] = "logs"
) -> Outcome:
    """Run the paper's experiment, test its four bounds, and give each claim a verdict.

    The experiments:

    - **The paper's figure.** `fleets.cartpole` runs for 15,360 steps with the paper's settings. A
      seed draws the plants, Φ₀ and the noise, for all controllers alike.
    - **DFW.** 100 agents each give 4,096 rows under K0, with exploration as large as the noise.
      Descent starts at distance 0.02 on "exact" data, whose next states are noiseless, and at 0.5
      on "noisy" data. All 300 iterations use all rows. Contraction is `log rate / log ρ` over the
      second half, on exact data at the safe step of `diagnose`, and must be at least 1. Whitening
      is set against a plain gradient step, each tuned for the least geometric mean of the distance.
    - **DFW's floor.** It runs from distance 0.02 until `ρ^N ≤ 0.01`, on 16 to 256 agents that
      repeat 16 random plants, with 64 to 4,096 rows each.
    - **Least squares.** Algorithm 2 fits 100 agents to 64 to 16,384 rows, on bases at distances d
      from 0 to 0.4. The error is the mean of `‖Φθ - Φ*θ*‖²`.
    - **Regret.** 16 to 256 agents repeat 16 stable chains of three states, with `K0 = 0`. In the
      easy fleet the last row of A varies. In the hard one the last entry of B does too, so α is 0
      under every gain. Algorithm 1 runs as printed, with its theorem's exploration, the bounds of
      `diagnose`, `ρ^N ≤ ¼` and `d(Φ₀, Φ*) = 0.02`, from τ₁ = 1,024 to T = 65,536. Exponents are
      fitted to the last four of seven epochs, and "gain" cost is `J(K) - J(K*)`. The easy rule
      omits the bound's factor `log²(TH)`, worth about 0.14 in the exponent of T. The hard fleet's
      gains get no verdict in H, since the bound has a √T term that does not fall with H.

    The run's folder holds the tables (`claims.md`), a figure for each experiment, `settings.json`,
    TensorBoard events, and `summary.json`: a format `version`, the `claims`, and the
    `measurements`, with seeds on the first axis.

    Args:
        quick: take seconds, at sizes too small to judge the paper by.
        jobs: how many processes work; by default one a core, at most 8, and one if `quick`. They
            import the main script, so call this under `if __name__ == "__main__":`.
        logdir: the folder in which the run's own folder is made.
    """
    workers = 1 if quick else min(os.cpu_count() or 1, 8)
    if jobs is not None:
        workers = whole_number("--jobs", jobs)
    seeds = _QUICK_SEEDS if quick else _SEEDS
    folder = new_run(logdir, "reproduce", {"quick": quick, "jobs": jobs, "logdir": logdir})
    start = time.perf_counter()
    results = run_trials(seeds, quick, workers)
    about = {"quick": quick, "seeds": seeds, "seconds": time.perf_counter() - start}
    return _write(folder, results, about)


def _write(folder: Path, results: dict[str, Results], about: dict[str, Any]) -> Outcome:
    """Judge the results and write the run's files."""
    reports = {name: EXPERIMENTS[name].report(found) for name, found in results.items()}
    claims = [(name, claim) for name, report in reports.items() for claim in report.claims]
    listed = [{"experiment": name, **asdict(c), "verdict": c.verdict} for name, c in claims]
    summary = stamp("reproduce", SUMMARY_VERSION) | about
    summary |= {"claims": listed, "measurements": results}
    write_json(folder / "summary.json", summary)

    note = f"Brackets hold {CONFIDENCE:.0%} intervals over {about['seeds']} seeds."
    if about["quick"]:
        note += " This is a quick run, too small to judge the paper by."
    rows = [(c.claim, c.measurement, c.rule, c.verdict) for _, c in claims]
    verdicts = _markdown([_HEADER, *rows])
    page = ["# The paper's claims", note, verdicts]
    with events(folder) as writer:
        writer.add_text("claims", verdicts)
        for name, report in reports.items():
            write_figure(folder / f"{name}.png", report.figure)
            writer.add_image(name, imread(folder / f"{name}.png")[..., :3], dataformats="HWC")
            _write_curves(writer, name, report)
            page += [f"## {name.title()}", f"![{name}]({name}.png)"]
            if report.table:
                page.append(_markdown(report.table))
    write_atomically(folder / "claims.md", "\n\n".join(page).encode() + b"\n")
    short = [(claim, measurement, verdict) for claim, measurement, _, verdict in rows]
    parts = table(("claim", "measurement", "verdict"), short), note
    return Outcome(folder, summary, "\n\n".join([*parts, f"Written to {printable(str(folder))}"]))


def _write_curves(writer: Any, name: str, report: Report) -> None:
    for tag, (steps, values) in report.curves.items():
        for step, value in zip(steps.tolist(), np.median(values, 0).tolist(), strict=True):
            writer.add_scalar(f"{name}/{tag}", value, step)


def _markdown(rows: Sequence[Sequence[Any]]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)
