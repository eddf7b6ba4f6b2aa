"""The options of a training, checked."""

import math
import os
from dataclasses import dataclass
from typing import Any

from l2qp.distributed import Ranks
from l2qp.errors import OptionError
from l2qp.learn.model import Model
from l2qp.learn.storage import check_writable
from l2qp.solver.settings import Settings, check_choice, check_count, check_number

DEFAULT_SECONDS = 60.0


@dataclass
class Plan:
    """`l2qp.train` describes the fields. After the checks, `time_limit` is a number, and `ranks` has the device."""

    time_limit: Any
    steps: int | None
    seed: int
    device: Any
    model: Model | None
    validation: float
    specialize: bool
    layers: int | None
    learning_rate: float
    batch_size: int | None
    path: str | os.PathLike[str] | None
    verbose: bool | None
    settings: Settings

    def __post_init__(self) -> None:
        if self.steps is not None:
            self.steps = check_count("steps", self.steps, 0)
        if self.batch_size is not None:
            self.batch_size = check_count("batch_size", self.batch_size, 1)
        if self.time_limit is None:
            self.time_limit = DEFAULT_SECONDS if self.steps is None else math.inf
        check_number("time_limit", self.time_limit, positive=True, finite=self.steps is None)
        self.seed = check_count("seed", self.seed, 0)
        if self.layers is not None:
            self.layers = check_count("layers", self.layers, 1)
        check_number("learning_rate", self.learning_rate, positive=True)
        check_number("validation", self.validation, positive=True)
        if self.validation >= 1:
            raise OptionError(f"validation is a share of the problems, so it must be below 1, not {self.validation!r}")
        check_choice("specialize", self.specialize, (True, False))
        check_choice("verbose", self.verbose, (True, False, None))
        self.ranks = Ranks(self.device)
        if not self.ranks.leads:
            self.path, self.verbose = None, False
        if self.path is not None:
            check_writable(self.path)
