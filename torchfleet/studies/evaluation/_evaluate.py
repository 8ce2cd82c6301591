"""All that `torchfleet fit` finds, in one call."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..._base._checks import ArrayLike, one_of, real_number, whole_number
from ..._base._files import write_atomically
from ..._base._random import check_seed
from ...data._transitions import Transitions
from ...io._gains import write_gains
from ...model._dynamics import SharedDynamics
from ...model._find_form import find_form
from ...model._map_training import trainable
from ...model._maps import FeatureName, map_for
from ...model._storage import save
from .._runs import write_figure, write_json
from ..trust._causes import remedy
from ..trust._verdict import judge
from ._delays import delayed
from ._gains import cost, even_costs, gains
from ._holdout import Split, hold_out
from ._logs import check_offsets, gather
from ._report import report, write_events
from ._summary import Result, fit_and_judge

MAX_HORIZON = 10_000
_SCALE_ROWS = 500  # of each log, from which the columns' sizes are taken


class Evaluation:
    """What `evaluate` found. It prints as `torchfleet fit` does, with keywords for flags.

    Attributes:
        model: fitted to all rows. Its agents are the logs, in order.
        summary: the content of summary.json.
        gains: the arrays of the gains files, by name; None without costs.
    """

    def __init__(self, result: Result, splits: list[Split], gains: dict[str, Tensor] | None):
        self.model: SharedDynamics = result.model
        self.summary: dict[str, Any] = result.summary
        self.gains = gains
        self._result, self._splits = result, splits

    def __repr__(self) -> str:
        return report(self.summary, full=False, python=True)

    @torch.no_grad()
    def figure(self) -> Any:
        """The matplotlib figure of prediction.png."""
        from ._figure import draw

        return draw(self.summary, self._splits, self._result.predictor, self.model)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the files of `torchfleet fit` into `folder`, which is made if need be.

        - `report.txt`: the report, with every log listed.
        - `prediction.png`: predictions, free runs and residual correlations for the lower-quartile,
          median and worst log. It shows up to four states, and of a long log the part that moves
          most.
        - `model.pt`: for `torchfleet.load`. Its agents are the logs, in order.
        - TensorBoard events: `rank`, the report, `KIND/KEY` and `KIND_by_log/KEY`.

        In `gains.npz` the logs are on the first axis, and in `gains.mat` on the last.

        - `format_version`: 1.
        - `A`, `B`, `c`: `x⁺ = A x + B u + c`, linearised at the origin if need be.
        - `G`, `G_se`, `disturbances`: their matrix, standard errors and names, if there are any.
        - `K`: the LQR gain for `u = K x`; MATLAB's `dlqr` has the other sign. It does not cancel
          `c`, so apply it to deviations from an equilibrium.
        - `ok`: whether `K` stabilises the model, not the plant. Where False, `K` is NaN.
        - `trusted`: the verdict.
        - `A_se`, `B_se`: standard errors, if the model is of the right kind. They are the
          posterior's where the log may use the fleet's prior, and otherwise those of least
          squares: infinite for what the log cannot show. Rows of delayed states have 0.
        - `excited`: for each log and input.
        - `Q`, `R`, `period`: the costs, and with a time column the seconds a step.
        - `logs`, `states`, `inputs`: names.

        `summary.json` is strict JSON, with `null` for what could not be measured. KEY is `shared`,
        `each_alone`, `one_for_all` or `no_change`, and KIND `one_step`, `many_steps` or `free_run`.

        - `format`, `version`: `torchfleet.fit-summary` and 1.
        - `states`, `inputs`, `disturbances`, `period`, `delays`, `feedthrough`, `horizon`,
          `fit_horizon`: the names and settings.
        - `rank`, `rank_found`, `evaluated_rank`: the saved model's rank, whether it was found or
          given, and the rank without the held-out rows.
        - `transitions`, `held_out`, `state_spread`: totals, and each state's standard deviation.
        - `errors[KIND][KEY]`: `all_rows` and `median_log`.
        - `logs`: for each, `file`, `rows`, `transitions`, `period`, `dropped` and `notes` as in
          `data.report`; `name`, `held_out`, `KIND[KEY]`, `diverges` (with or without the held-out
          rows, or on reversed inputs), `misfit` (a reason or `null`), `unexcited` (a reason for
          each such input or disturbance), `gain_ok`, `trusted`, `cause`, `sign` and `remedy`.
        """
        folder, summary = Path(folder), self.summary
        folder.mkdir(parents=True, exist_ok=True)
        save(self.model, folder / "model.pt")
        if self.gains is not None:
            arrays = {name: value.numpy() for name, value in self.gains.items()}
            common: dict[str, Any] = {n: arrays.pop(n) for n in "QR" if arrays[n].ndim == 2}
            if summary["period"] is not None:
                common["period"] = summary["period"]
            texts = {
                key: summary[key] for key in ("states", "inputs", "disturbances") if summary[key]
            }
            texts["logs"] = [log["name"] for log in summary["logs"]]
            write_gains(folder, arrays, common, texts)
        write_figure(folder / "prediction.png", self.figure())
        write_events(folder, summary)
        write_atomically(folder / "report.txt", f"{report(summary, full=True)}\n".encode())
        write_json(folder / "summary.json", summary)


def evaluate(
    data: Transitions | Sequence[Transitions],
    features: nn.Module | FeatureName | None = None,
    horizon: int = 10,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    *,
    rank: int | None = None,
    delays: int | Literal["auto"] = 0,
    feedthrough: bool | Literal["auto"] = False,
    fit_horizon: int = 1,
    period: float | None = None,
    seed: int = 0,
) -> Evaluation:
    """Fit a shared model to logs, compare it with simple ones, and say which logs to trust.

    Every fifth block of `horizon` transitions is held out, with shorter blocks in short logs.
    Training also skips the `1 + delays` transitions after each, so no held-out target leaks. These
    models are compared, on the same features:

    - `shared`: `fit` on all logs. Only it follows `fit_horizon`.
    - `each_alone`: ridge regression towards `x⁺ = x`, tuned by generalised cross-validation.
    - `one_for_all`: the same, on the pooled logs.
    - `no_change`: `x⁺ = x`.

    Errors are RMS, in each state's standard deviations in training: one step ahead, in open loop
    through each unbroken block, and in free runs of up to 1,000 steps. A diverging run is capped at
    10⁶.

    A log "fits the basis badly" if its one-step error with `unvec(Φθ)` alone is above the median
    log's and over 1.5 times that of its own model, on at least five rows; or if its head has a
    leverage above 0.95, among at least three times as many logs as the rank. An input is "never
    excited" if it is constant, or linear in the states and other inputs. That log's column of `B`
    then comes from the other logs, if from anywhere.

    Two tests give most verdicts, on a random sample of at least 2,000 rows of a long log:

    - **Nested models.** The log is refitted with more lags, later inputs, and powers. For lags to
      matter, the impulse responses must differ by a quarter, the gain cost 1.5 times the optimum on
      the larger model, or the sensor's noise outweigh the plant's.
    - **Monte Carlo robustness.** Of 100 plants drawn from the fit's uncertainty, the gain may
      destabilise, or cost over twice the optimum on, at most four. A short log may use the fleet's
      prior, unless its inputs are tied to the state or its rows reject that prior.

    A model diverges if a free run gets ten standard deviations from the log, or explodes on the
    log's inputs in reverse order. That is excused only if the log was taken under feedback, shows
    no other fault, and has a pole that explains the run: at least 0.99 for a drift, or 1 for an
    explosion.

    Args:
        data: one agent for each log, with its rows in order of time; or a list of such fleets.
        features: a map, or a name that `--features` knows. None is `"affine"`, as on the command
            line, since logs are seldom centred; `"linear"` has no constant.
        horizon: the steps in a held-out block, and so in the many-step error.
        Q, R: the costs of the measured states and of the inputs, each a number, a diagonal, or a
            matrix for all logs or for each. Either turns on the gains, and the other is then 1.
            Disturbances are not steered, so R leaves them out.
        rank: of the basis; None finds it.
        delays: how many past states and inputs to add to the state, as `read_logs` does.
            `"auto"` finds the number.
        feedthrough: whether a row's input acts on that row's own state, or `"auto"`.
        fit_horizon: the `horizon` of `fit`. Held-out blocks are at least as long.
        period: the seconds a step, where `data.report` does not give them.
        seed: fixes random and trained features.
    """
    fit_horizon = whole_number("fit_horizon", fit_horizon, 1, MAX_HORIZON)
    horizon = max(fit_horizon, whole_number("horizon", horizon, 1, MAX_HORIZON))
    check_seed(seed)
    if isinstance(features, nn.Module):
        features = trainable(features).double()
    else:
        features = "affine" if features is None else features
        one_of("features", features, get_args(FeatureName))
    logs = gather(data, None if period is None else real_number("period", period, positive=True))
    if not (read := logs.form.delays):
        logs = delayed(logs, find_form(logs.each, features, delays, feedthrough))
    elif delays not in (0, read) or feedthrough:
        raise ValueError(
            f"delays: expected 0, and no feedthrough, for logs that were read with {read} already, "
            f"found {delays!r} and {feedthrough!r}"
        )
    agents, size = len(logs.each), len(logs.state_names)
    dx, nd, du = len(logs.states), len(logs.disturbances), len(logs.inputs)
    costs = None
    if Q is not None or R is not None:
        costs = cost("Q", Q, agents, dx, size), cost("R", R, agents, du)

    splits = [hold_out(log, horizon, logs.form.delays) for log in logs.each]
    if not any(len(split.test) for split in splits):
        raise ValueError(
            f"logs: expected one with at least {6 + logs.form.delays} transitions, so that some "
            f"can be held out, found at most {max(len(split.train) for split in splits)}"
        )
    sample = [split.rows(split.train[:: 1 + len(split.train) // _SCALE_ROWS]) for split in splits]
    check_offsets(sample, logs)
    of_window = map_for(features, logs.form, logs.dims, seed, sample)
    result = fit_and_judge(splits, logs, of_window, rank, horizon, fit_horizon, seed)
    entries = result.summary["logs"]

    with torch.no_grad():
        arrays = gains(result.model, *costs or even_costs(sample, dx))
        doubts, errors = judge(logs, result.model, result.moments, arrays, result.divergence)
    for log, doubt, ok in zip(entries, doubts, arrays["ok"].tolist(), strict=True):
        log["gain_ok"] = None if costs is None else ok
        log["trusted"] = doubt is None
        log["cause"], log["sign"] = doubt or (None, None)
        log["remedy"] = doubt and remedy(doubt.cause, logs.form.delays, fit_horizon)
    excited = [[name not in log["unexcited"] for name in logs.inputs] for log in entries]
    arrays["excited"] = torch.tensor(excited)
    arrays["trusted"] = torch.tensor([log["trusted"] for log in entries])
    arrays["A_se"], arrays["G_se"], arrays["B_se"] = errors.split([size, nd, du], 2)
    if not nd:
        del arrays["G"], arrays["G_se"]
    return Evaluation(result, splits, None if costs is None else arrays)
