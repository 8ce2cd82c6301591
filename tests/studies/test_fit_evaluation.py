"""The held-out rows, the baselines and the error measure of `torchfleet fit`."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfleet import Transitions
from torchfleet.data._window import Window
from torchfleet.features import Affine, Polynomial
from torchfleet.studies.evaluation._baselines import baselines
from torchfleet.studies.evaluation._errors import Predictor, state_spread
from torchfleet.studies.evaluation._holdout import hold_out


def log(steps, lost=(), seed=0):
    rng = np.random.default_rng(seed)
    x, mask = rng.normal(size=(1, steps + 1, 2)), np.ones((1, steps), dtype=bool)
    mask[0, [at for at in lost if at < steps - 1]] = False
    return Transitions(x[:, :-1], rng.normal(size=(1, steps, 1)), x[:, 1:], mask)


@given(st.integers(1, 200), st.sets(st.integers(0, 199)), st.integers(1, 12), st.integers(0, 3))
def test_no_training_row_holds_a_held_out_target(steps, lost, horizon, delays):
    data = log(steps, lost)
    split = hold_out(data, horizon, delays)
    train, test = split.train.tolist(), set(split.test.tolist())
    assert sorted(train + split.rest.tolist()) == data.mask[0].nonzero()[:, 0].tolist()
    samples = {row + shift for row in train for shift in range(-delays, 2)}
    assert train and not samples & {row + 1 for row in test}
    assert bool(test) == (data.mask.sum() >= 6 + delays)
    assert all(test >= set(range(start, start + horizon)) for start in split.starts.tolist())


def test_errors_match_a_plain_loop():
    splits = [hold_out(log(120, [25]), 4, 0), hold_out(log(60, seed=1), 4, 0)]
    weights = np.random.default_rng(2).normal(size=(2, 2, 4))
    spread = np.vstack([split.log.x[0, split.train] for split in splits]).std(0)
    misses = [[], []]
    for h, split in enumerate(splits):
        for start in split.starts.tolist():
            x = split.log.x[0, start].numpy()
            for row in range(start, start + 4):
                x = weights[h] @ [*x, split.log.u[0, row, 0], 1]
                misses[h] += list((x - split.log.x_next[0, row].numpy()) / spread)
    predictor = Predictor({"any": torch.tensor(weights)}, Affine(), state_spread(splits), 2)
    errors = predictor.errors(splits, [split.starts for split in splits], 4)
    each = [np.sqrt(np.mean(np.square(miss))) for miss in (*misses, sum(misses, []))]
    assert errors.per_log()[0].tolist() == pytest.approx(each[:2])
    assert errors.overall().item() == pytest.approx(each[2])
    assert errors.median().item() == pytest.approx(np.mean(each[:2]))


def test_the_long_run_matches_a_plain_loop_at_the_held_out_rows():
    split = hold_out(log(120, [25]), 4, 0)
    weights, data, misses = 0.4 * np.random.default_rng(2).normal(size=(2, 4)), split.log, []
    for row in data.mask[0].nonzero()[:, 0].tolist():
        if row in (0, 26):
            x = data.x[0, row].numpy()
        x = weights @ [*x, data.u[0, row, 0], 1]
        misses += [x - data.x_next[0, row].numpy()] * (row in split.test)
    predictor = Predictor({"any": torch.tensor(weights[None])}, Affine(), torch.ones(2).double(), 2)
    errors, diverged = predictor.long_errors([split], Window())
    assert errors.overall().item() == pytest.approx(np.sqrt(np.mean(np.square(misses))))
    assert not diverged.any()


def test_a_run_that_diverges_has_a_large_finite_error():
    splits = [hold_out(log(300), 50, 0)]
    weights = {"wild": torch.full((1, 2, 20), 9.0, dtype=torch.float64)}
    predictor = Predictor(weights, Polynomial(3), state_spread(splits), 2)
    assert 1e5 < predictor.errors(splits, [splits[0].starts], 50).overall() <= 1e6


def linear_fleet(agents, rows, noise):
    rng = np.random.default_rng(0)
    z = np.concatenate([rng.normal(size=(agents, rows, 3)), np.ones((agents, rows, 1))], -1)
    truth = np.eye(2, 4) + 0.3 * rng.normal(size=(agents, 2, 4))
    return z, z @ truth.swapaxes(1, 2) + noise * rng.normal(size=(agents, rows, 2)), truth


def fitted(z, y):
    return baselines(Transitions(z[..., :2], z[..., 2:3], y).moments(Affine()))


def test_with_ample_rows_the_baselines_are_least_squares():
    z, y, _ = linear_fleet(3, 3000, 0.01)
    found = fitted(z, y)
    alone = [np.linalg.lstsq(a, b, rcond=None)[0].T for a, b in zip(z, y, strict=True)]
    pooled = np.linalg.lstsq(z.reshape(-1, 4), y.reshape(-1, 2), rcond=None)[0].T
    np.testing.assert_allclose(found["each_alone"], alone, atol=1e-4)
    np.testing.assert_allclose(found["one_for_all"][1], pooled, atol=2e-3)
    np.testing.assert_array_equal(found["no_change"][2], np.eye(2, 4))


def test_with_few_rows_each_alone_beats_least_squares_in_any_units():
    z, y, truth = linear_fleet(200, 6, 0.3)
    plain = (np.linalg.pinv(z) @ y).swapaxes(1, 2)
    found = fitted(z, y)["each_alone"].numpy()
    assert np.linalg.norm(found - truth) < 0.9 * np.linalg.norm(plain - truth)
    other = z * [1e3, 1, 1e-4, 1] + [0, 50, 0, 0]
    moved = fitted(other, y * [1e3, 1] + [0, 50])["each_alone"].numpy()
    expected = z @ found.swapaxes(1, 2) * [1e3, 1] + [0, 50]
    np.testing.assert_allclose(other @ moved.swapaxes(1, 2), expected, rtol=1e-5)
