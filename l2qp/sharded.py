"""One problem whose rows are spread over the processes of a torch.distributed job."""

import dataclasses
import zlib
from typing import Any

from l2qp.distributed import MAX, Ranks
from l2qp.errors import OptionError, ProblemError
from l2qp.hosts.problems import as_qp
from l2qp.jit.kernels import now
from l2qp.machine.devices import reporting_failure
from l2qp.problem.qp import data_of
from l2qp.session import given_start
from l2qp.solver.result import Result
from l2qp.solver.run.record import Run
from l2qp.solver.settings import parse_settings, refuse_callback, refuse_relaxing
from l2qp.solver.shards import ShardEvaluator, SharedClock, solver_for


def solve_sharded(problem: Any, x0: Any = None, y0: Any = None, **options: Any) -> Result:
    """Solve one problem together with the other ranks of a job started by torchrun.

    Every rank calls this with the same Q, c, l, u and options, and with its own rows of A, b and I_y. Each gets back
    the whole x, and the y of its own rows. The solve uses first-order steps on the PyTorch back end, with no model,
    no finish, and no presolve that would need other ranks' rows. method="auto" means "halpern".
    """
    began = now()
    if options.pop("model", None) is not None or options.get("polish") or options.get("backend") == "numba":
        raise OptionError("a sharded solve takes only model=None, polish=False and backend='torch'")
    settings, qp = parse_settings({**options, "polish": False}), as_qp(problem)
    refuse_relaxing(settings, "slack variables would belong to one rank alone")
    refuse_callback(settings, "solve_sharded")
    data, method = data_of(qp), "halpern" if settings.method == "auto" else settings.method
    ranks, given = Ranks(settings.device), given_start(data, x0, y0)
    if ranks.combine([data.has_cones], MAX)[0]:  # All ranks must refuse together.
        raise ProblemError("solve_sharded cannot take second-order cones")
    shared = {"Q": data.Q.values, "the pattern of Q": data.Q.indices, "c": data.c, "l": data.l, "u": data.u}
    digests = {name: zlib.crc32(array.data) for name, array in shared.items()}
    digests["x0"] = zlib.crc32(given[0].data) if given else 0
    digests["an option"] = zlib.crc32(
        repr(dataclasses.replace(settings, device="cpu", threads=1, verbose=False)).encode()
    )
    most, least = ranks.combine([list(digests.values()), [-digest for digest in digests.values()]], MAX)
    if differing := [name for name, high, low in zip(digests, most, least, strict=True) if high != -low]:
        raise ProblemError(f"{differing[0]} differs between the ranks; only A, b, I_y and y0 may")
    settings = dataclasses.replace(settings, method=method, verbose=settings.verbose and ranks.leads)
    clock = SharedClock(settings.time_limit, began, ranks)
    run = Run(data, settings, clock, qp.constant, qp.maximize, lambda data: ShardEvaluator(data, ranks))
    with reporting_failure():  # The others are in the middle of a step, so no rank can turn to the CPU by itself.
        result = run.result(solver_for(ranks, given)(run))
    result.device_note = ranks.device_note
    return result
