"""The public functions for one problem, and for training."""

import dataclasses
import inspect
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from l2qp.errors import OptionError, ProblemError
from l2qp.hosts.problems import as_qp, as_qps
from l2qp.jit.kernels import load_all, now
from l2qp.learn.model import Model, resolve, without_use
from l2qp.learn.report import Report, hurts
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.reduce.softening import Penalty, Softening
from l2qp.reduce.squares import undisguised
from l2qp.session import Session, given_start, parse_options
from l2qp.solver.result import Result
from l2qp.solver.settings import parse_settings, refuse_callback


def write(problem: Any, path: str | os.PathLike[str]) -> None:
    """Write a problem as .qps, .mps or .npz; add .gz to compress it. A file is replaced whole or not at all."""
    from l2qp.formats import paths

    paths.write(as_qp(problem), path)


def solve(problem: Any, x0: Any = None, y0: Any = None, **options: Any) -> Result:
    """Solve a convex quadratic program, which may have second-order cones.

    Parameters
    ----------
    problem
        Anything that `as_qp` takes.
    x0, y0
        A start, in the canonical form's variables and rows. It takes the place of the model's prediction.
    **options
        model, eps_abs, eps_rel, time_limit, max_iter, method (or algorithm), polish, primal_weight, device, backend,
        threads, verbose, callback, memory_limit, soft and nearest; see docs/api.md.
    """
    began, session, qp = now(), Session(*parse_options(options)), as_qp(problem)
    return session.solve(qp, began, given_start(data_of(qp), x0, y0))


def evaluate(model: Any, problems: Iterable[Any], **options: Any) -> Report:
    """Solve each problem with and without the model, and compare. Use problems that the model has not seen."""
    from l2qp.evaluation import compare

    if (model := resolve(model)) is None:
        raise OptionError("model must be a Model, a path or 'default', not None")
    report = compare(model, as_qps(problems), parse_settings(options))
    if report is None:
        raise ProblemError("there are no problems to evaluate on: the iterable is empty")
    return report


def _as_solved(problems: Iterator[QP], soft: Penalty | None) -> Iterator[QP]:
    """As the methods will meet them."""
    lift = undisguised if soft is None else Softening(soft).lift
    for qp in problems:
        if soft is not None and data_of(qp).has_cones:
            raise ProblemError("the option soft cannot take second-order cones; write the slack variables into them")
        yield wrap(lift(data_of(qp)), qp.constant, qp.maximize)


def train(
    problems: Iterable[Any],
    *,
    time_limit: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: Any = "auto",
    model: Any = None,
    validation: float = 0.1,
    specialize: bool = True,
    layers: int | None = None,
    learning_rate: float = 1e-2,
    batch_size: int | None = None,
    path: str | os.PathLike[str] | None = None,
    verbose: bool | None = None,
    **options: Any,
) -> Model:
    """Train PDQP-Net on a family of problems. No solutions are needed.

    Ctrl-C ends the training early and returns the best model so far. Under torchrun, give every rank the same
    arguments: they share each batch, all get the same model, and rank 0 alone writes `path`.

    Parameters
    ----------
    problems
        Any iterable of what `as_qp` takes. It may be endless, and may yield one cvxpy problem again and again.
    time_limit
        Seconds for everything, 60 by default.
    steps
        The number of gradient steps. Given without a time limit, it makes the model depend on the seed alone.
    seed, device
        Of the training.
    model
        A model, its path or "default", to continue from. It is not changed.
    validation
        The share of the problems that chooses the checkpoint. As many again are held out for `Model.report`.
    specialize
        Learn parameters per variable and row if the problems share a sparsity pattern.
    layers
        Of a new network. By default it has 4, or if it is specialised 2, which are kept only if they save work.
    learning_rate
        Of AdamW.
    batch_size
        Members per step, over all ranks. By default it follows from their size.
    path
        A file that always holds the best model so far.
    verbose
        Show a progress bar and the report. By default, only on a terminal.
    **options
        How the problems will be solved, such as `eps_abs` or `polish`. Checkpoints are chosen for these options.
    """
    from l2qp.evaluation import compare
    from l2qp.learn.training import trainer
    from l2qp.learn.training.base import LONGEST_REPORT, REPORT_SOLVES, Training
    from l2qp.learn.training.plan import Plan
    from l2qp.learn.training.trials import MAX_ITERATIONS

    settings = parse_settings(options, inspect.signature(train).parameters)
    soft, settings = settings.soft, settings.without_relaxing()
    refuse_callback(settings, "train")
    arguments = time_limit, steps, seed, device, resolve(model), validation, specialize, layers, learning_rate
    plan = Plan(*arguments, batch_size, path, verbose, settings)
    load_all()  # Training needs most kernels, and in one go the cores can share them.
    training, is_dropped = Training(plan), False
    try:
        trainer.train(training, _as_solved(as_qps(problems), soft))
        trained, (earlier, _, held_out) = training.model(), training.members
        runs_on_layers = training.metric is not None and not settings.polish
        if plan.ranks.leads and held_out:
            seconds = training.left()
            if runs_on_layers:  # Without the model, the steps may never end.
                settings = dataclasses.replace(settings, max_iter=min(settings.max_iter, MAX_ITERATIONS))
                seconds = min(seconds, training.seconds(LONGEST_REPORT))
            has_time = runs_on_layers or seconds > 2 * REPORT_SOLVES * training.solve_seconds
            trained.report = compare(trained, map(wrap, held_out), settings, seconds, [*map(wrap, earlier * has_time)])
        if steps is None and hurts(trained.report) and not runs_on_layers:  # With `steps`, no timing may decide.
            trained, is_dropped = without_use(trained), True
        trained = training.shared(trained)
    except KeyboardInterrupt:
        if not training.has_model:
            raise
        trained = training.model()
        print("Training was interrupted; the best model so far is kept.", file=sys.stderr)
    if plan.path is not None and (training.history or not os.path.exists(plan.path)):
        trained.save(plan.path)
    if plan.verbose or (plan.verbose is None and sys.stderr.isatty()):
        print(trained.report or "There is no report on held-out problems; try l2qp.evaluate.", file=sys.stderr)
        if is_dropped:
            print("So no separate call will start from this model.", file=sys.stderr)
    return trained
