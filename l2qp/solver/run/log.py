"""What verbose=True prints."""

from l2qp.problem.data import Data
from l2qp.solver.result import Check, Result
from l2qp.solver.settings import Settings
from l2qp.version import __version__

RULE = "-" * 87
THINNING = 1.3  # First-order checks are printed at iteration counts that grow by this factor.


class Log:
    def __init__(self) -> None:
        self._due = 0.0

    def whole(self, data: Data, settings: Settings, result: Result) -> None:
        self.header(data, settings)
        self.row(result.history[0], result.methods[0].name)
        self.summary(result)

    def header(self, data: Data, settings: Settings) -> None:
        limit = "none" if settings.time_limit is None else f"{settings.time_limit:g} s"
        cones = f", {len(data.cones) - 1} cones" if data.has_cones else ""
        print(
            f"{RULE}\nl2qp {__version__}: PDQP with a learned start and a Newton finish\n{RULE}\n"
            f"problem:  {data.n} variables, {data.m} rows ({int(data.equalities.sum())} equalities{cones}), "
            f"nnz(Q) = {data.Q.nnz}, nnz(A) = {data.A.nnz}\n"
            f"settings: eps_abs = {settings.eps_abs:g}, eps_rel = {settings.eps_rel:g}, method = {settings.method}, "
            f"polish = {settings.polish}\n          max_iter = {settings.max_iter}, time_limit = {limit}\n\n"
            f"{'iter':>8} {'method':>17} {'objective':>15} "
            f"{'primal res':>11} {'dual res':>10} {'gap':>10} {'time':>10}",
            flush=True,
        )

    def row(self, check: Check, method: str) -> None:
        if check.phase == "steps" and check.iteration < self._due:
            return
        self._due, name = THINNING * check.iteration, "start" if check.phase == "start" else method
        print(
            f"{check.iteration:8d} {name:>17} {check.objective:15.7e} {check.primal_residual:11.2e} "
            f"{check.dual_residual:10.2e} {check.gap:10.2e} {check.seconds:9.3f}s",
            flush=True,
        )

    def summary(self, result: Result) -> None:
        phases = ", ".join(f"{phase} {seconds:.3g}" for phase, seconds in result.times.items() if phase != "total")
        methods = ", ".join(f"{name} ({steps} steps, {seconds:.3g} s)" for name, steps, seconds in result.methods)
        print(
            f"\nstatus:     {result.status}\nobjective:  {result.objective:.10g}\n"
            f"residuals:  primal {result.primal_residual:.2e}, dual {result.dual_residual:.2e}, gap {result.gap:.2e}\n"
            f"iterations: {result.iterations} ({result.factorizations} factorizations)\n"
            f"methods:    {methods or 'none was needed'}\n"
            f"start:      {result.start}{f' ({result.start_note})' if result.start_note else ''}\n"
            f"time:       {result.times['total']:.3g} s ({phases})",
            flush=True,
        )
