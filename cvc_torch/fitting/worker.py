"""What happens on a worker: it takes on the caller's state, and trains one chunk."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import torch
from joblib import parallel_config

from cvc_torch.fitting.chunks import Chunk, train_chunk
from cvc_torch.fitting.device_turns import DeviceTurns
from cvc_torch.fitting.process_state import Switches, isolated
from cvc_torch.fitting.protocol import Fit, Scores
from cvc_torch.fitting.shipping.named_code import forgetting_edited_modules
from cvc_torch.fitting.shipping.shipment import Shipment, ShippingError

TaskOutput = tuple[Chunk, list[Scores] | ShippingError]


@dataclass(frozen=True)
class Surroundings:
    """What a local worker took from the caller when it started, which may be long ago."""

    folder: Path
    variables: dict[str, str]
    import_path: list[str]

    @classmethod
    def current(cls) -> Self:
        """Those of this process."""
        return cls(Path.cwd(), dict(os.environ), list(sys.path))

    def enter(self) -> None:
        """Make them this process's, but for the limits on threads that joblib has set."""
        os.chdir(self.folder)
        sys.path[:] = self.import_path
        for name in {*os.environ, *self.variables}:
            if name.endswith("_THREADS"):
                continue
            if name in self.variables:
                os.environ[name] = self.variables[name]
            else:
                del os.environ[name]


@dataclass(frozen=True)
class ChunkTask:
    """What a worker needs in order to train a chunk as the caller would."""

    shipment: Shipment
    switches: Switches
    surroundings: Surroundings | None
    devices: DeviceTurns
    optional: bool

    def train(self, chunk: Chunk, fits: list[Fit]) -> TaskOutput:
        """The chunk with its scores, or with the reason why this worker cannot give them."""
        if self.surroundings is None:
            return self._train(chunk, fits)
        self.surroundings.enter()
        with forgetting_edited_modules():
            return self._train(chunk, fits)

    def _train(self, chunk: Chunk, fits: list[Fit]) -> TaskOutput:
        # Unpickling comes first, as it may import libraries whose threads must be limited too.
        try:
            learner, problem = self.shipment.open()
        except ShippingError as error:
            # Raising makes joblib replace its workers, which takes seconds.
            if self.shipment.is_last_resort:
                raise
            return chunk, error
        # An estimator's own joblib tasks could deadlock with threads that wait for the lock.
        with (
            isolated(problem.seed),
            self.switches.applied(),
            parallel_config("sequential"),
            self.devices.taken() as device,
        ):
            fitter = learner._fitter(problem, device)
            scores = train_chunk(fitter, fits, problem, self.optional)
            del fitter
            if device is not None and torch.cuda.is_initialized():
                # The device's next chunk may come to another worker.
                torch.cuda.empty_cache()
        return chunk, scores
