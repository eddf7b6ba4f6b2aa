"""The two steps in PyTorch, in place on fixed tensors, with no transfer and no synchronisation.

Every number that changes between blocks is a tensor on the device. A state may have a last axis of batch members,
which share the matrices; the products are then matrix–matrix products.
"""

import numpy as np
import torch
from torch import Tensor

from l2qp.linalg.sparse import diagonal
from l2qp.optimality.residuals import is_near
from l2qp.optimality.tensors import Vectors, matrix_tensor, tensor_residuals, vector_of, vector_tensors
from l2qp.problem.data import Data
from l2qp.reduce.prepared import Prepared

BAR, PLAIN, ANCHOR = 0, 1, 2  # Rows of the Halpern state: z̄, z and z₀.
X, W, QW, ATY = 0, 1, 2, 3


def _without_far_bounds(vectors: Vectors, x: Tensor, unit: Tensor | float) -> Vectors:
    I_l, I_u = vectors.I_l * is_near(vectors.l, x, unit), vectors.I_u * is_near(vectors.u, x, unit)
    return vectors._replace(I_l=I_l, I_u=I_u)


class TensorProblem:
    """The scaled problem on a device."""

    capturable = True

    def __init__(self, prepared: Prepared, device: torch.device, members: list[Data] | None = None) -> None:
        """With `members`, which share the matrices, every vector has an axis for them."""
        data, shape = prepared.scaled, (-1, 1) if members else (-1,)
        self.device = device
        self.vectors = vector_tensors(members or data, device)
        self.l, self.u = (self.upload(vector_of(members or data, name)) for name in "lu")
        self.floor = torch.zeros_like(self.vectors.b).masked_fill(self.vectors.I_y == 0, -torch.inf)
        self.scales = self.upload(prepared.scaling.D.reshape(shape)), self.upload(prepared.scaling.E.reshape(shape))
        main, is_diagonal = diagonal(data.Q)
        self.diagonal = self.upload(main.clip(0.0).reshape(shape)) if is_diagonal else None
        self._Q = self.l.new_empty(0) if is_diagonal else matrix_tensor(data.Q, device)
        self._A = matrix_tensor(data.A, device)
        self._At = self._A.T if self._A.layout == torch.strided else matrix_tensor(data.A.transposed(), device)

    def upload(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def select_members(self, chosen: Tensor) -> None:
        self.vectors = Vectors(*(vector[:, chosen] for vector in self.vectors))
        self.l, self.u, self.floor = self.l[:, chosen], self.u[:, chosen], self.floor[:, chosen]

    def measure(self, x: Tensor, y: Tensor, members: slice | None = None) -> Tensor:
        """The fields of `Residuals` on the scaled data, and then before scaling."""
        vectors = self.vectors if members is None else Vectors(*(vector[:, members] for vector in self.vectors))
        products = self.Q(x), self.At(y), self.A(x)
        both = [
            tensor_residuals(_without_far_bounds(vectors, x, scales[0]), x, y, products, scales)
            for scales in ((1.0, 1.0), self.scales)
        ]
        return torch.stack([*both[0], *both[1]])

    def Q(self, x: Tensor) -> Tensor:
        return self._Q @ x if self.diagonal is None else self.diagonal * x

    def A(self, x: Tensor) -> Tensor:
        return self._A @ x

    def At(self, y: Tensor) -> Tensor:
        return self._At @ y

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        """Complete a sum over the rows of A, all of which are here."""
        return partial

    def agreed(self, tensor: Tensor) -> Tensor:
        """What all the processes of the solve take this to be. Here there is only one."""
        return tensor


def pdqp_steps(problem: TensorProblem, xs: Tensor, ys: Tensor, schedule: Tensor) -> None:
    """One step per row of the schedule. The first two rows of a state are the current point and the average."""
    (c, b), x, x_bar, y, y_bar = problem.vectors[:2], xs[0], xs[1], ys[0], ys[1]
    for beta, theta, primal_step, dual_step, _ in schedule:
        gradient = problem.Q(torch.lerp(x_bar, x, beta)).add_(c).sub_(problem.At(y))
        new = torch.addcmul(x, gradient, primal_step, value=-1).clamp_(problem.l, problem.u)
        ahead = torch.addcmul(new, new - x, theta)
        x.copy_(new)
        y.addcmul_(b - problem.A(ahead), dual_step).clamp_(min=problem.floor)
        x_bar.lerp_(x, beta)
        y_bar.lerp_(y, beta)


def halpern_steps(
    problem: TensorProblem, primal: Tensor, ys: Tensor, pulls: Tensor, sigma: Tensor, bounds: tuple[float, float]
) -> None:
    """One step per entry of `pulls`, the anchor's share 1/(k + 1)."""
    c, b = problem.vectors[:2]
    (x, w, Qw, Aty), (x_bar, w_bar, Qw_bar, Aty_bar), y, y_bar = primal[PLAIN], primal[BAR], ys[PLAIN], ys[BAR]
    damping = 1 / (1 + sigma * (bounds[0] if problem.diagonal is None else problem.diagonal))
    damped_sigma, dual_step = sigma * damping, 1 / (sigma * bounds[1])
    for pull in pulls:
        for bar, plain, anchor in (primal, ys):
            plain.neg_().add_(bar, alpha=2).lerp_(anchor, pull)
        torch.clamp(torch.addcmul(x, (Aty - Qw).sub_(c), sigma), problem.l, problem.u, out=x_bar)
        reflected = 2 * x_bar - x
        half = torch.lerp(w, reflected, damping)
        ahead = torch.addcmul(reflected, Qw - problem.Q(half), sigma) if problem.diagonal is None else half
        torch.clamp(torch.addcmul(y, b - problem.A(ahead), dual_step), min=problem.floor, out=y_bar)
        Aty_bar.copy_(problem.At(y_bar))
        torch.addcmul(half, Aty_bar - Aty, damped_sigma, out=w_bar)
        Qw_bar.copy_(problem.Q(w_bar))


def halpern_move(
    problem: TensorProblem, primal: Tensor, ys: Tensor, origin: int, sigma: Tensor, bounds: tuple[float, float]
) -> Tensor:
    """The fields of `rules.Move` for z̄ less z or z₀."""
    (dx, dw, dQw, t), dy = primal[BAR] - primal[origin], ys[BAR] - ys[origin]
    lambda_Q = bounds[0] if problem.diagonal is None else problem.diagonal
    curved = t * problem.Q(t)
    dual = bounds[1] * problem.sum_over_rows((dy * dy).sum(0)) + (dQw * (lambda_Q * dw - 2 * t)).sum(0)
    others = dx * dx, curved, curved / (1 + sigma * lambda_Q), (t - dQw) * dx
    return torch.stack([dual, *(term.sum(0) for term in others)])
