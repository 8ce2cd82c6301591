"""Compare a shared model with the baselines, and put the findings in plain JSON types."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._base._formats import stamp
from ...data._moments import Moments
from ...data._psi import is_trainable
from ...model._dynamics import SharedDynamics
from ...model._fit import fit_form, with_correlation_time
from ._baselines import baselines
from ._diagnosis import misfits, unexcited
from ._errors import Divergence, Predictor, state_spread
from ._holdout import Split
from ._logs import Logs

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Result:
    """`model` learned from the `moments` of all rows, and `predictor` from the training rows."""

    model: SharedDynamics
    moments: Moments
    predictor: Predictor
    divergence: list[Divergence]
    summary: dict[str, Any]


def fit_and_judge(
    splits: Sequence[Split],
    logs: Logs,
    features: nn.Module | None,
    rank: int | None,
    horizon: int,
    fit_horizon: int,
    seed: int,
) -> Result:
    """Fit twice: without the held-out rows to judge the method, and with them for use."""

    def moments(part: str) -> Moments:
        return Moments.join([s.rows(getattr(s, part)).moments(features) for s in splits])

    def fit(parts: Sequence[Any], features: nn.Module | None) -> SharedDynamics:
        return fit_form(parts, rank, features, logs.form, fit_horizon, seed)

    if is_trainable(features) or fit_horizon > 1:
        trial = fit([split.rows(split.train) for split in splits], features)
        training = moments("train")
        model = fit(logs.each, copy.deepcopy(features))
        whole = Moments.join([log.moments(model.features) for log in logs.each])
    else:
        training = moments("train")
        whole = training + moments("rest")
        trial, model = (fit([sums], features) for sums in (training, whole))

    with torch.no_grad():
        weights = {"shared": trial.weights(), **baselines(training)}
        predictor = Predictor(weights, features, state_spread(splits), len(logs.states))
        tests = [split.test for split in splits]
        one = predictor.errors(splits, tests, 1)
        many = predictor.errors(splits, [split.starts for split in splits], horizon)
        long, diverged = predictor.long_errors(splits, logs.form.window)
        saved = replace(predictor, weights={"saved": model.weights()}, features=model.features)
        diverged = diverged[0].maximum(saved.long_errors(splits, logs.form.window)[1][0])
        # A model can be stable on the very inputs that it was fitted to, and on few others.
        backwards = saved.long_errors(splits, logs.form.window, backwards=True)[1][0]
        diverged = torch.where(backwards == Divergence.EXPLODES, backwards, diverged)
        basis = {"basis": model.weights() - model.residual}
        in_basis = replace(saved, weights=basis)
        alone = one.per_log()[list(weights).index("each_alone")]
        within = in_basis.errors(splits, tests, 1).per_log()[0]
        reasons = misfits(within, alone, one.count, model.theta)
        constant, dependent = unexcited(logs.each, whole)

    def by_method(values: Tensor) -> dict[str, float | None]:
        numbers = (value if math.isfinite(value) else None for value in values.tolist())
        return dict(zip(weights, numbers, strict=True))

    reaches = {"one_step": one, "many_steps": many, "free_run": long}
    entries = [
        {
            **about,
            "held_out": len(tests[h]),
            **{key: by_method(errors.squared[:, h].sqrt()) for key, errors in reaches.items()},
            "diverges": bool(diverged[h]),
            "misfit": reasons[h],
            "unexcited": {
                name: "constant" if constant[h, j] else "dependent on other columns"
                for j, name in enumerate(logs.all_inputs)
                if constant[h, j] or dependent[h, j]
            },
            "gain_ok": None,
        }
        for h, about in enumerate(logs.about)
    ]
    summary = {
        **stamp("fit-summary", FORMAT_VERSION),
        "states": logs.state_names,
        "inputs": list(logs.inputs),
        "disturbances": list(logs.disturbances),
        "period": logs.period,
        "delays": logs.form.delays,
        "feedthrough": logs.form.feedthrough,
        "rank": model.rank,
        "rank_found": rank is None,
        "evaluated_rank": trial.rank,
        "horizon": horizon,
        "fit_horizon": fit_horizon,
        "transitions": sum(about["transitions"] for about in logs.about),
        "held_out": sum(map(len, tests)),
        "state_spread": predictor.spread.tolist(),
        "errors": {
            key: {
                method: {"all_rows": overall, "median_log": by_method(errors.median())[method]}
                for method, overall in by_method(errors.overall()).items()
            }
            for key, errors in reaches.items()
        },
        "logs": entries,
    }
    model = with_correlation_time(model, logs.each)
    return Result(model, whole, predictor, list(map(Divergence, diverged.tolist())), summary)
