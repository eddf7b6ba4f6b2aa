"""The training loss. It reads the problem's data and the prediction, and for the guess alone the active sets."""

import enum
from typing import Any

import torch
from torch import Tensor

from l2qp.learn.batch import Batch
from l2qp.learn.network import project_x, project_y
from l2qp.optimality.tensors import peak, tensor_residuals

KKT_FLOOR, STEP_FLOOR = 1e-3, 1e-4  # Below these, a member stops drawing the training to itself.
UNKNOWN = 2  # The labels of a member that was not solved.
GUESS_MARGIN, GUESS_WEIGHT = 0.05, 10.0  # In the frame's units; and beside the step loss, which keeps x and y near.


class Stage(enum.Enum):
    PATH = enum.auto()  # The dense path alone, on the step loss. Its gradient steps are far cheaper.
    WHOLE = enum.auto()  # The whole network, on that and the residuals' 2-norm, which keeps them in balance.
    RESIDUALS = enum.auto()  # The whole network, on the sum of the residuals alone, as in the paper.


class _Inward(torch.autograd.Function):
    """A projection that lets through the gradients which lead back inside. An output past its bound would be stuck."""

    @staticmethod
    def forward(context: Any, raw: Tensor, projected: Tensor) -> Tensor:
        context.save_for_backward(raw - projected)
        return projected

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * (context.saved_tensors[0] * gradient >= 0), None


def project_output(batch: Batch, dx: Tensor, dy: Tensor) -> tuple[Tensor, Tensor]:
    return _Inward.apply(dx, project_x(batch, dx.detach())), _Inward.apply(dy, project_y(batch, dy.detach()))


def _soft_peak(v: Tensor) -> Tensor:
    """The 8-norm: close to the maximum norm that termination reads, but its gradient reaches every large entry."""
    largest = peak(v.detach()) + 1e-30
    return largest * ((v / largest).square().square().square().sum(0) + 1e-30) ** 0.125


def kkt_loss(batch: Batch, dx: Tensor, dy: Tensor, order: int = 1) -> Tensor:
    """A norm of the three residuals per member, before scaling, with no gradient through the denominators."""
    x, y = batch.x + batch.x_unit * dx, batch.y + batch.y_unit * dy
    x, y, Qx, Aty, Ax = (v[..., 0].T for v in (x, y, batch.Q(x), batch.At(y), batch.A(x)))
    found = tensor_residuals(batch.vectors, x, y, (Qx, Aty, Ax), batch.scales, _soft_peak, batch.cones)
    parts = found.parts(torch.maximum)
    residuals = torch.stack([numerator / (1 + size.detach()) for numerator, size in parts])
    return torch.linalg.vector_norm(residuals, order, 0)


def step_loss(batch: Batch, dx: Tensor, dy: Tensor) -> Tensor:
    """How far one more projected primal-dual step would move the point, per member, in the frame's units.

    This is the KKT error entry by entry. The three residuals alone can be small far from the solution: the dual one
    is always 0 on boxed variables, and errors of both signs cancel in the gap.
    """
    gradient = batch.x_unit / batch.y_unit * batch.Q(dx) + batch.c - batch.At(dy)
    moves = dx - project_x(batch, dx - gradient), dy - project_y(batch, dy + batch.b - batch.A(dx))
    return torch.linalg.vector_norm(torch.cat(moves, 1), dim=(1, 2)) / (batch.n + batch.m) ** 0.5


def guess_loss(batch: Batch, dx: Tensor, dy: Tensor) -> Tensor:
    """A smooth count, per member, of the sides that the output before its projection gets wrong.

    Each costs the working-set method about one change, and that is most of its work.
    """
    assert batch.labels is not None
    x_labels, y_labels = batch.labels
    sides = (
        (batch.l - dx, x_labels > 0, batch.I_l),
        (dx - batch.u, x_labels < 0, batch.I_u),
        (dy - batch.floor, y_labels > 0, batch.I_y),
    )
    misses = (
        (1 + torch.where(active, -past, past) / GUESS_MARGIN).relu().add(1).log() * present
        for past, active, present in sides
    )
    return torch.cat(list(misses), 1).sum((1, 2)) * (x_labels[:, 0, 0] != UNKNOWN)


def training_loss(batch: Batch, dx: Tensor, dy: Tensor, stage: Stage = Stage.WHOLE) -> Tensor:
    """A logarithm makes every member count alike, however well it is already predicted."""
    guessing = 0.0 if batch.labels is None else GUESS_WEIGHT * (1 + guess_loss(batch, dx, dy)).log().mean()
    dx, dy = project_output(batch, dx, dy)
    if stage == Stage.RESIDUALS:
        return (kkt_loss(batch, dx, dy) + KKT_FLOOR).log().mean()
    loss = (step_loss(batch, dx, dy) + STEP_FLOOR).log()
    return (
        guessing
        + (
            loss
            if stage == Stage.PATH or batch.labels is not None
            else loss + (kkt_loss(batch, dx, dy, 2) + KKT_FLOOR).log()
        ).mean()
    )
