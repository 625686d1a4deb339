"""Using several cores for one stack of perceptrons, without letting them change its result.

The rounding of a sum depends on how many threads share it. So the stack is cut into parts by its
size alone, and each part is trained by one thread.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from itertools import pairwise

import torch
from torch import nn

from cvc_torch.fitting.process_state import callers_threads
from cvc_torch.fitting.protocol import Problem
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.readers import is_arrays
from cvc_torch.learners.net.settings import Settings
from cvc_torch.learners.net.stacking.ensemble import StackedPerceptrons

# Trains some nets, and calls its argument after each step with the share of a fit that is done.
Loop = Callable[[Callable[[float], object]], None]
# With fewer multiplications in a forward pass, threads would mostly wait for Python.
_PART_PRODUCTS = 10**7


def substacks(
    nets: Sequence[nn.Module], width: int, settings: Settings, problem: Problem, feeder: Feeder
) -> list[slice]:
    """Parts that may train side by side, as they run none of the user's code and draw nothing."""
    products = len(nets) * width * sum(weight.numel() for weight in nets[0].parameters())
    count = min(products // _PART_PRODUCTS, len(nets) // 2)
    if not (
        count > 1
        and feeder.device.type == "cpu"
        and is_arrays(problem.X)
        and (settings.loss, settings.scheduler, settings.augment) == (None, None, None)
        and not any(isinstance(part, nn.Dropout) for part in nets[0].modules())
        and StackedPerceptrons.suits(nets[0], feeder[feeder.trial_rows])
    ):
        return [slice(None)]
    # An even number keeps two cores busy to the end.
    count -= count % 2
    return [slice(*ends) for ends in pairwise(i * len(nets) // count for i in range(count + 1))]


def run_in_threads(loops: Sequence[Loop], advance: Callable[[float], object]) -> None:
    """Run the loops on as many threads as the caller allows PyTorch."""
    threads = min(len(loops), callers_threads())
    if threads == 1:
        for loop in loops:
            loop(advance)
        return
    stopped, counting = threading.Event(), threading.Lock()

    def report(fits: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with counting:
            advance(fits)

    with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        try:
            done, _ = wait([pool.submit(loop, report) for loop in loops], None, FIRST_EXCEPTION)
        finally:
            stopped.set()
    for future in done:
        future.result()
