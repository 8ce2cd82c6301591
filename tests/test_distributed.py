"""Shards of a fleet in several processes, over gloo, against the whole fleet in one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from plants import late
from reference import families, low_rank
from torch.nn.parallel import DistributedDataParallel

from torchfleet import (
    DFW,
    AdaptiveLQG,
    AdaptiveLQR,
    SharedDynamics,
    Transitions,
    fit,
    fleets,
    simulate,
)
from torchfleet.features import MLP, Polynomial
from torchfleet.model import _map_training
from torchfleet.studies.training._processes import _take_turns


def under_weather(agents, group):
    source, fleet = torch.Generator().manual_seed(0), late(0, 14)[agents]
    weather, noise, luck = torch.randn(3, 30, 14, 1, generator=source).double()[:, :, agents]
    controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, group=group, disturbances=1)
    x, seen, cost = fleet.x0, luck[..., 0] > -1.3, 0
    for t in range(29):
        u = controller.act(x, disturbance=weather[t], mask=seen[t])
        x, before = fleet.step(x, u) + 0.3 * weather[t] + 0.1 * noise[t], x
        controller.observe(before, u, x, mask=seen[t] & seen[t + 1])
        cost = cost + x.square()
    return controller.model.phi.detach(), cost


def results(agents, group):
    data, found = low_rank(14, rank=3, ragged=True)[0][agents], {}
    for preconditioner in ("agent", "fleet"):
        model = SharedDynamics(3, 2, 3, len(data), seed=group.rank() if group else 0)
        optimizer = DFW(model, 0.5, preconditioner, group=group)
        for _ in range(5):
            model.fit_heads(data)
            optimizer.zero_grad()
            model.loss(data if preconditioner == "agent" else data.moments()).backward()
            optimizer.step()
        found[preconditioner] = model.phi.detach(), model.weights().detach()
    for rank in (None, 2):
        model = fit(data, rank, group=group)
        found[f"fit at rank {rank}"] = model.phi.detach(), model.weights().detach()
    model = fit(families(2, 7)[agents], group=group)
    assert len(model._family.parts) == 2
    found["fit of two families"] = model.phi.detach(), model.weights().detach()
    noise = torch.randn(2, 14, 61, 1, generator=torch.Generator().manual_seed(0)).double()[
        :, agents
    ]
    gain, u = torch.linspace(0.5, 1, 14)[agents, None, None], noise[0]
    x = gain * u.roll(1, 1) + 0.3 * u.roll(2, 1) ** 2 + 0.1 * noise[1]
    runs = Transitions(x[:, :-1], u[:, :-1], x[:, 1:])
    model = fit(runs, features=Polynomial(2), delays=1, horizon=2, group=group)
    found["fit of free runs"] = model.phi.detach(), model.weights().detach()
    fleet = fleets.cartpole(14)[agents]
    problem = fleet.K0, fleet.Q, fleet.R
    for name, controller in {
        "default": AdaptiveLQR(*problem, group=group),
        "paper": AdaptiveLQR.paper(*problem, 5, 70, fleet.phi, dfw_steps=3, group=group),
    }.items():
        run = simulate(fleet, controller, 70)
        found[name] = controller.model.phi.detach(), run.cost
    fleet = late(2, 14)[agents]
    controller = AdaptiveLQG(fleet.K0, fleet.Q, fleet.R, group=group)
    cost = simulate(fleet, controller, 40).cost
    assert controller.window.inputs >= 2
    found["memory"] = controller.model.phi.detach(), cost
    declared = {"move_cost": 0.1, "rate_limits": 0.3, "angles": [0]}
    controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, group=group, **declared)
    cost = simulate(fleet, controller, 12).cost
    found["declarations"] = controller.model.phi.detach(), cost
    found["weather"] = under_weather(agents, group)
    return found


def descended(data, preconditioner, wrap=None, group=None, heads=None, penalty=0.0):
    """Φ after a few steps on a loss of one's own, in two backward passes, with clipping."""
    model = SharedDynamics(3, 2, 3, len(data))
    runner = model if wrap is None else DistributedDataParallel(model)
    optimizer = DFW(runner if wrap == "outer" else model, 0.5, preconditioner, group=group)
    for _ in range(3):
        model.fit_heads(heads or data)
        runner.zero_grad(set_to_none=False)
        for part in (data[:, ::2], data[:, 1::2]):
            loss = (runner(part.x, part.u) - part.x_next).square().mean()
            (loss + penalty * model.matrices()[1].square().mean()).backward()
        model.phi.grad /= 2
        optimizer.step()
    return model.phi.detach()


def refusal(call):
    try:
        call()
    except ValueError as error:
        return str(error)


def habits(group):
    """What the two processes of `group` find; without a group, the Φ that they should."""
    data, rank, found = low_rank(14, rank=3)[0], group.rank() if group else 0, {}
    rows, agents, uneven = data, data, data
    if group:
        rows, agents = data[:, 20 * rank : 20 * rank + 20], data[rank::2]
        uneven = data[:3] if rank else data[3:]
    for kind in ("agent", "fleet"):
        for wrap in ("outer", "inner"):
            options = {"wrap": group and wrap, "penalty": 0.1}
            found[f"rows {kind} {wrap}"] = descended(rows, kind, heads=data, **options)
            found[f"agents {kind} {wrap}"] = descended(agents, kind, **options)
        found[f"penalty {kind}"] = descended(uneven, kind, group=group, penalty=0.1)
    if not group:
        return found

    def loop(lr=0.25, features=None):
        model = SharedDynamics(3, 2, 3, len(agents), features)
        optimizers = [DFW(model, lr, group=group)]
        optimizers += [torch.optim.Adam(features.parameters())] if features else []
        for _ in range(2):
            model.zero_grad()
            model.loss(agents).backward()
            for optimizer in optimizers:
                optimizer.step()

    calls = {
        "lr": lambda: loop(lr=0.25 + rank),
        "features": lambda: loop(features=MLP(3, 2, 2, [4])),
        "rank": lambda: DFW(SharedDynamics(3, 2, 2 + rank, 7), group=group),
        "preconditioner": lambda: descended(agents, ("agent", "fleet")[rank], group=group),
        "guard": lambda: AdaptiveLQR([[[0.0]]], [[1.0]], [[1.0]], guard=bool(rank), group=group),
        "budget": lambda: AdaptiveLQR([[[0.0]]], [[1.0]], [[1.0]], budget=1 + rank, group=group),
        "inputs": lambda: fit(low_rank(du=1 + rank)[0], group=group),
    }
    found["refusals"] = {name: refusal(call) for name, call in calls.items()}
    _map_training._ROUNDS, features = 1, MLP(3, 2, 2, [4], seed=rank)
    bent = Transitions(agents.x, agents.u, agents.x_next + 3 * agents.x.tanh())
    fit(bent, 2, features, group=group)
    return found | {"map": features.state_dict()}


def start(folder, edges, dying=None):
    paths = map(str, Path(__file__).parents[:2])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    return [
        subprocess.Popen(
            [sys.executable, __file__, *map(str, (folder, rank, rank == dying, *edges))],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(len(edges) - 1)
    ]


def finish(workers):
    try:
        return [(worker.communicate(timeout=120)[1], worker.returncode) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.parametrize("edges", [(0, 3, 14), (0, 9, 9, 14)])
def test_uneven_and_empty_shards_match_one_process(tmp_path, edges):
    workers = start(tmp_path, edges)
    expected = results(slice(None), None)
    errors, statuses = zip(*finish(workers), strict=True)
    assert not any(statuses), "".join(text[-600:] for text in errors)
    shards = [torch.load(tmp_path / f"{rank}.pt") for rank in range(len(workers))]
    for name, (phi, own) in expected.items():
        # A closed loop feeds round-off back, so only the fits are held to 1e-9.
        loose = {"default": 1e-6, "paper": 1e-6, "weather": 1e-4}.get(name, 0)
        for shard in shards:
            torch.testing.assert_close(shard[name][0], phi, atol=1e-9 + loose, rtol=0)
        joined = torch.cat([shard[name][1] for shard in shards])
        torch.testing.assert_close(joined, own, atol=1e-9, rtol=loose)


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("habits")
    errors, statuses = zip(*finish(start(folder, (0, 0, 0))), strict=True)
    assert not any(statuses), "".join(text[-1500:] for text in errors)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_distributed_data_parallel_and_penalties_match_one_process(two_processes):
    expected = habits(None)
    for found in two_processes:
        torch.testing.assert_close({k: found[k] for k in expected}, expected, atol=1e-9, rtol=0)


def test_settings_or_maps_that_differ_are_refused_in_every_process(two_processes):
    for found in two_processes:
        for name, message in found["refusals"].items():
            assert message.startswith(name) and "expected the same in every process" in message


def test_fit_trains_one_map_for_all_processes(two_processes):
    first, second = (found["map"] for found in two_processes)
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert not torch.equal(first["biases.0"], MLP(3, 2, 2, [4]).biases[0])


def test_when_a_process_dies_the_others_say_so(tmp_path):
    errors, status = finish(start(tmp_path, (0, 7, 14), dying=1))[0]
    assert status and "process 0 lost touch with another process" in errors


if __name__ == "__main__":
    folder, rank, dies, *edges = sys.argv[1:]
    rank, edges = int(rank), list(map(int, edges))
    _take_turns()
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=len(edges) - 1)
    dist.barrier()
    if dies == "True":
        os._exit(1)
    group = dist.group.WORLD
    found = results(slice(*edges[rank : rank + 2]), group) if any(edges) else habits(group)
    torch.save(found, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
