"""Shards of a fleet in several processes, over gloo, against the whole fleet in one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from reference import low_rank

from torchfleet import DFW, AdaptiveLQR, SharedDynamics, fit, fleets, simulate


def results(agents, group):
    data, found = low_rank(14, rank=3, ragged=True)[0][agents], {}
    for preconditioner in ("agent", "fleet"):
        model = SharedDynamics(3, 2, 3, len(data))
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
    fleet = fleets.cartpole(14)[agents]
    problem = fleet.K0, fleet.Q, fleet.R
    for name, controller in {
        "default": AdaptiveLQR(*problem, group=group),
        "paper": AdaptiveLQR.paper(*problem, 5, 70, fleet.phi, dfw_steps=3, group=group),
    }.items():
        run = simulate(fleet, controller, 70)
        found[name] = controller.model.phi.detach(), run.cost
    return found


def start(folder, edges, dying=None):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent), "OMP_NUM_THREADS": "1"}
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
        loose = 1e-6 if name in ("default", "paper") else 0
        for shard in shards:
            torch.testing.assert_close(shard[name][0], phi, atol=1e-9 + loose, rtol=0)
        joined = torch.cat([shard[name][1] for shard in shards])
        torch.testing.assert_close(joined, own, atol=1e-9, rtol=loose)


def test_when_a_process_dies_the_others_say_so(tmp_path):
    errors, status = finish(start(tmp_path, (0, 7, 14), dying=1))[0]
    assert status and "process 0 lost touch with another process" in errors


if __name__ == "__main__":
    folder, rank, dies, *edges = sys.argv[1:]
    rank, edges = int(rank), list(map(int, edges))
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=len(edges) - 1)
    dist.barrier()
    if dies == "True":
        os._exit(1)
    torch.save(results(slice(*edges[rank : rank + 2]), dist.group.WORLD), f"{folder}/{rank}.pt")
    dist.destroy_process_group()
