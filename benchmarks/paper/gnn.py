"""A message-passing graph network on the variables and rows, as a baseline for PDQP-Net."""

import torch
from torch import Tensor, nn

from l2qp.learn.batch import Batch
from l2qp.learn.shapes import WIDTH


def mlp(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


class Gnn(nn.Module):
    """It has PDQP-Net's inputs, depth and sparse products, and about four times its weights."""

    def __init__(self, layers: int = 4, width: int = 16) -> None:
        super().__init__()
        self.embed = nn.ModuleList(mlp(WIDTH + 1, width, width) for _ in range(2))
        self.variables = nn.ModuleList(mlp(3 * width, width, width) for _ in range(layers))
        self.rows = nn.ModuleList(mlp(2 * width, width, width) for _ in range(layers))
        self.read = nn.ModuleList(mlp(width, width, 1) for _ in range(2))

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        X, Y = (
            embed(torch.cat([features, side.clamp(-10, 10)], 2))
            for embed, features, side in zip(self.embed, batch.features, (batch.c, batch.b), strict=True)
        )
        for variables, rows in zip(self.variables, self.rows, strict=True):
            X = X + variables(torch.cat([X, batch.x_unit / batch.y_unit * batch.Q(X), batch.At(Y)], 2))
            Y = Y + rows(torch.cat([Y, batch.A(X)], 2))
        return self.read[0](X), self.read[1](Y)
