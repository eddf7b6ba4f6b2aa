"""The training loss. It reads the problem's data and the prediction, never a solution."""

import torch
from torch import Tensor

from l2qp.learn.batch import Batch
from l2qp.learn.network import project_x, project_y
from l2qp.problem.tensors import peak, tensor_residuals

KKT_FLOOR, STEP_FLOOR = 1e-3, 1e-4  # Below these, a member stops drawing the training to itself.


def _soft_peak(v: Tensor) -> Tensor:
    """The 8-norm: close to the maximum norm that termination reads, but its gradient reaches every large entry."""
    largest = peak(v.detach()) + 1e-30
    return largest * ((v / largest).square().square().square().sum(0) + 1e-30) ** 0.125


def kkt_loss(batch: Batch, dx: Tensor, dy: Tensor) -> Tensor:
    """The sum of the three residuals per member, before scaling, with no gradient through the denominators."""
    x, y = batch.x + batch.x_unit * dx, batch.y + batch.y_unit * dy
    x, y, Qx, Aty, Ax = (v[..., 0].T for v in (x, y, batch.Q(x), batch.At(y), batch.A(x)))
    parts = tensor_residuals(batch.vectors, x, y, (Qx, Aty, Ax), batch.scales, _soft_peak).parts(torch.maximum)
    return torch.stack([numerator / (1 + size.detach()) for numerator, size in parts]).sum(0)


def step_loss(batch: Batch, dx: Tensor, dy: Tensor) -> Tensor:
    """How far one more projected primal-dual step would move the point, per member, in the frame's units.

    This is the KKT error entry by entry. The three residuals alone can be small far from the solution: the dual one
    is always 0 on boxed variables, and errors of both signs cancel in the gap.
    """
    gradient = batch.x_unit / batch.y_unit * batch.Q(dx) + batch.c - batch.At(dy)
    moves = dx - project_x(batch, dx - gradient), dy - project_y(batch, dy + batch.b - batch.A(dx))
    return torch.linalg.vector_norm(torch.cat(moves, 1), dim=(1, 2)) / (batch.n + batch.m) ** 0.5


def training_loss(batch: Batch, dx: Tensor, dy: Tensor, steps_only: bool = False) -> Tensor:
    """A logarithm makes every member count alike, however well it is already predicted."""
    dx, dy = project_x(batch, dx), project_y(batch, dy)
    loss = (step_loss(batch, dx, dy) + STEP_FLOOR).log()
    return (loss if steps_only else loss + (kkt_loss(batch, dx, dy) + KKT_FLOOR).log()).mean()
