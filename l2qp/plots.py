"""Plots of solves and of training. They need matplotlib: pip install 'l2qp[plot]' from the checkout."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from l2qp.errors import Error
from l2qp.solver.result import Result

if TYPE_CHECKING:
    from l2qp.learn.model import Model

FLOOR = 1e-16  # A residual of 0 has no place on a logarithmic axis.

# Of the stages that have a loss. Only models of earlier releases have the last two.
STYLES = {
    "path": "^--",
    "whole": "s--",
    "residuals": "v--",
    "weights": "d--",
    "metric": "d--",
    "schedule": "d--",
    "narrow": "d--",
}


def _new_axes() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise Error("plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1]


def plot_convergence(results: Result | Mapping[str, Result], ax: Any = None) -> Any:
    """Plot one result's three residuals, or the largest residual of each of several named results. Returns the axes."""
    ax = ax or _new_axes()
    if isinstance(results, Result):
        names = ("primal_residual", "dual_residual", "gap")
        curves = {name.replace("_", " "): [(c.iteration, getattr(c, name)) for c in results.history] for name in names}
    else:
        curves = {name: [(c.iteration, max(c[4:])) for c in result.history] for name, result in results.items()}
    for label, points in curves.items():
        steps, errors = [step for step, _ in points], [max(error, FLOOR) for _, error in points]
        ax.semilogy(steps, errors, label=label, marker="." if len(points) < 60 else None)
    ax.set(xlabel="iteration", ylabel="relative residual")
    ax.legend()
    return ax


def plot_training(model: "Model", ax: Any = None) -> Any:
    """Plot the validation work and the training loss at each checkpoint. Returns the axes of the work."""
    ax = ax or _new_axes()
    ax.plot([c.seconds for c in model.history], [c.work for c in model.history], "o-", color="C0")
    ax.axhline(1, color="gray", linestyle=":")
    ax.set(xlabel="seconds of training", ylim=(0, None))
    ax.set_ylabel("solver work / cold start's (validation)", color="C0")
    right = ax.twinx()
    for stage, style in STYLES.items():
        if losses := [c for c in model.history if c.stage == stage]:
            right.plot([c.seconds for c in losses], [c.loss for c in losses], style, color="C1", label=stage)
    if right.lines:
        right.legend(title="stage, with its own loss")
    right.set_ylabel("training loss", color="C1")
    return ax
