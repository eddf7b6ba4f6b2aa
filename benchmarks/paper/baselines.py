"""The paper's baselines: PDQP-Net on the KKT loss, the same network on solutions, and a graph network.

All three start untrained and unspecialised, take the same number of steps on the same members, and get the same
search over learning rates, decided by their own loss on validation members.

Usage: python -m benchmarks.paper.baselines [FAMILY... | tables]
"""

import sys
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch

import l2qp
from benchmarks.common.tables import DOCS, keep, kept, publish
from benchmarks.models.problems import family
from benchmarks.paper.claims import PDQP, outcome, residuals, saved
from benchmarks.paper.gnn import Gnn
from l2qp.learn.batch import Batch
from l2qp.learn.network import PdqpNet, initial_weights
from l2qp.learn.predictor import frame_for
from l2qp.learn.training.descent import CLIP, rate_at
from l2qp.learn.training.loss import project_output, training_loss
from l2qp.learn.training.members import prepare_each
from l2qp.problem.qp import data_of

FAMILIES = ("SYN-small", "QPLIB_3547")
RATES, STEPS, TRAINING, VALIDATION = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1), 200, 20, 5


class Example:
    def __init__(self, qp: l2qp.QP) -> None:
        self.qp, self.solution = qp, l2qp.solve(qp, model=None)
        self.prepared = prepare_each([data_of(qp)], [])[0]
        self.frame = frame = frame_for(self.prepared, None)
        self.batch = Batch([(self.prepared, frame)], torch.device("cpu"))
        x, y = self.prepared.to_scaled(self.solution.x, self.solution.y)
        self.label = torch.tensor(np.r_[(x - frame.x) / frame.x_unit, (y - frame.y) / frame.y_unit]).float()


def unsupervised(network: torch.nn.Module, example: Example) -> torch.Tensor:
    return training_loss(example.batch, *network(example.batch))


def supervised(network: torch.nn.Module, example: Example) -> torch.Tensor:
    output = torch.cat(project_output(example.batch, *network(example.batch)), 1).flatten()
    return torch.linalg.vector_norm(output - example.label) / torch.linalg.vector_norm(example.label)


def pdqp_net() -> torch.nn.Module:
    return PdqpNet(initial_weights(4, np.random.default_rng(0)))


LEARNERS: dict[str, tuple[Callable[[], torch.nn.Module], Any]] = {
    "PDQP-Net, unsupervised": (pdqp_net, unsupervised),
    "PDQP-Net, supervised": (pdqp_net, supervised),
    "GNN, unsupervised": (Gnn, unsupervised),
}


def fit(learner: str, rate: float, examples: list[Example]) -> tuple[float, float, torch.nn.Module]:
    torch.manual_seed(0)
    build, loss = LEARNERS[learner]
    network = build()
    optimizer = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=1e-4, fused=True)
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = rate * rate_at(step / STEPS)
        optimizer.zero_grad()
        loss(network, examples[step % TRAINING]).backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), CLIP).isfinite():
            optimizer.step()
    with torch.no_grad():
        score = np.mean([loss(network, example).item() for example in examples[TRAINING:]])
    return float(np.nan_to_num(score, nan=np.inf)), rate, network


def compare(name: str) -> None:
    members, unseen = family(name)
    examples, tests = [Example(qp) for qp in members[: TRAINING + VALIDATION]], [Example(qp) for qp in unseen]
    runs: dict[str, Any] = {"cold": [outcome(l2qp.solve(test.qp, model=None, **PDQP))[1] for test in tests]}
    for learner in LEARNERS:
        _, rate, network = min((fit(learner, rate, examples) for rate in RATES), key=lambda fitted: fitted[0])
        rows = []
        for test in tests:
            with torch.no_grad():
                output = torch.cat(network(test.batch), 1).flatten().numpy()
            x, y = test.prepared.to_original(*test.frame.point(test.prepared.scaled, output))
            distance = np.linalg.norm(x - test.solution.x) / np.linalg.norm(test.solution.x)
            rows.append([*residuals(test.qp, x, y), distance, outcome(l2qp.solve(test.qp, x, y, **PDQP))[1]])
        runs[learner] = rate, rows
        print(name, learner, rate, np.mean(rows, 0), flush=True)
    keep(f"baselines-{name}", runs)


def tables() -> None:
    figure, panels = plt.subplots(1, len(FAMILIES), figsize=(8, 3.6), layout="constrained", sharey=True)
    rows = []
    for name, panel in zip(FAMILIES, panels, strict=True):
        runs = kept(f"baselines-{name}") or {}
        for learner in filter(runs.__contains__, LEARNERS):
            rate, table = runs[learner][0], np.array(runs[learner][1])
            *errors, steps = table.mean(0)
            rows.append([name, learner, rate, *(f"{v:.4f}" for v in errors), saved(np.mean(runs["cold"]), steps)])
            panel.scatter(table[:, 3], table[:, 2], label=learner, s=22, alpha=0.8)
        panel.set(title=name, xlabel="‖x − x*‖ / ‖x*‖", yscale="log")
    panels[0].set_ylabel("relative gap")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if DOCS.exists():
        figure.savefig(DOCS / "gap-and-distance.png", dpi=90)
    header = ["Family", "Learner", "Best rate", "r_primal", "r_dual", "gap", "Distance to x*", "Steps saved"]
    publish("baselines", header, rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or FAMILIES:
        if part != "tables":
            compare(part)
    tables()
