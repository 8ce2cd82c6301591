"""What the benchmarks share: running jobs on every core, timing, and reporting against targets."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch


def in_parallel(function, jobs):
    """`[function(*job) for job in jobs]`, on one thread per core. JOBS=1 keeps to one core."""
    workers = int(os.environ.get("JOBS", os.cpu_count()))
    if workers == 1:
        torch.set_num_threads(1)
        return [function(*job) for job in jobs]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,)) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def fastest(*functions, repeats=5):
    """The least time in seconds of each function, over turns taken in rotation."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def report(what, value, at_most=None, at_least=None):
    """Print one figure, and whether it meets its target."""
    value, verdict = float(value), ""
    if at_most is not None:
        verdict = f"{'ok' if value <= at_most else 'MISSED'} (at most {at_most:,})"
    if at_least is not None:
        verdict = f"{'ok' if value >= at_least else 'MISSED'} (at least {at_least:,})"
    shown = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    print(f"{what:<68}{shown:>10}  {verdict}".rstrip(), flush=True)


def run_sections(*sections):
    """Run the sections named on the command line, or all of them."""
    known = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or known:
        if name not in known:
            sys.exit(f"expected any of {', '.join(known)}, found {name}")
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name]()
