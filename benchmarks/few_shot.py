"""Adapt to ten rows of a real log. `python benchmarks/few_shot.py FOLDER`

FOLDER holds the 76 car logs of github.com/Lorenzo-Lyons/DART (commit 4b52523, MIT licence,
by Lorenzo Lyons). Every fourth log, in order of path, is held out.
"""

import sys

import numpy as np
import torch
from common import report

from torchfleet import Transitions, evaluate, fit, read_logs
from torchfleet.features import Affine, Polynomial

COLUMNS = ["vel encoder", "W (IMU)"], ["throttle", "steering"], "elapsed time sensors"


def rows_of(data):
    return [part[data.mask][None] for part in (data.x, data.u, data.x_next)]


def least_squares(x, u, x_next):
    weights = torch.linalg.pinv(Affine()(x, u)) @ x_next
    return lambda x, u: Affine()(x, u) @ weights


def score(data, held_out, adapt):
    """The median over logs of the one-step RMSE, in standard deviations of the training logs."""
    measured = len(COLUMNS[0])
    scale = rows_of(data[~held_out])[0][0, :, :measured].std(0)
    errors = []
    for log in held_out.nonzero()[:, 0]:
        rows = rows_of(data[log])
        shown = torch.zeros(rows[0].shape[1], dtype=torch.bool)
        shown[np.linspace(0, len(shown) - 1, 10).round().astype(int)] = True
        predict = adapt(*(part[:, shown] for part in rows))
        x, u, x_next = (part[:, ~shown] for part in rows)
        errors.append(
            ((predict(x, u) - x_next)[..., :measured] / scale).square().mean().sqrt().item()
        )
    return np.median(errors)


def main(folder):
    data = read_logs(folder, *COLUMNS)
    for fold in (3, 0, 1, 2):
        print(f"\nholding out logs {fold + 1}, {fold + 5}, ...")
        held_out = torch.arange(len(data)) % 4 == fold
        pooled = least_squares(*rows_of(data[~held_out]))
        report("no change", score(data, held_out, lambda *_: lambda x, u: x))
        report("its own 10 rows", score(data, held_out, least_squares))
        report("one model for all", score(data, held_out, lambda *_, f=pooled: f))
        for features, target in ((Affine(), 0.082), (Polynomial(3), 0.082)):
            model = fit(data[~held_out], features=features)
            error = score(data, held_out, lambda *rows, m=model: m.adapt(Transitions(*rows)))
            report(f"fit and adapt, {features}", error, target if fold == 3 else None)
        found = evaluate(data[~held_out], delays="auto")
        delayed = read_logs(folder, *COLUMNS, delays=found.summary["delays"])
        report("delays found", found.summary["delays"])
        pooled = least_squares(*rows_of(delayed[~held_out]))
        report("  one model for all", score(delayed, held_out, lambda *_, f=pooled: f))
        error = score(delayed, held_out, lambda *rows, m=found.model: m.adapt(Transitions(*rows)))
        report("  evaluate and adapt, Affine()", error)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
