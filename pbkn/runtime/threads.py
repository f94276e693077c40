"""Kernels in parallel. They release the GIL, so plain threads will do."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def for_each(work: Callable[[int], None], count: int) -> None:
    """Call `work` on 0 .. count − 1, in as many threads as torch is allowed."""
    import torch  # here, so that a saved filter streams without it

    threads = min(count, torch.get_num_threads())
    if threads <= 1:
        for index in range(count):
            work(index)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(count)))
