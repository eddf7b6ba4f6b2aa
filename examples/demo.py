"""Train PDQP-Net on crops of photographs, then denoise an unseen one through cvxpy, with and without the model.

Usage: python examples/demo.py [FIGURE]
"""

import os
import sys
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data, transform

import l2qp
from l2qp.cli import main as command

SMALL = bool(os.environ.get("L2QP_SMALL"))  # The tests run this at a small size.
CROP, SIDE, CROPS, SECONDS = (40, 40, 8, 3) if SMALL else (48, 256, 60, 20)
NOISE, SMOOTHING = 0.1, 0.06
TOLERANCE = {"eps_abs": 1e-4, "eps_rel": 1e-4}  # For every solver.

rng = np.random.default_rng(0)


def denoising(picture: np.ndarray) -> tuple[cp.Problem, cp.Variable, np.ndarray]:
    """The problem, the restored picture, and the noisy one that it is made from."""
    X, seen = cp.Variable(picture.shape), rng.normal(picture, NOISE)
    edges = sum(cp.sum(cp.abs(cp.diff(X, axis=axis))) for axis in (0, 1))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - seen) / 2 + SMOOTHING * edges)), X, seen


def crops() -> list[cp.Problem]:
    photos = [
        transform.rescale(color.rgb2gray(photo), 0.4) for photo in (data.astronaut(), data.coffee(), data.chelsea())
    ]
    windows = [np.lib.stride_tricks.sliding_window_view(photo, (CROP, CROP)) for photo in photos * CROPS][:CROPS]
    return [denoising(each[tuple(rng.integers(each.shape[:2]))])[0] for each in windows]


def timed(problem: cp.Problem, **options: object) -> None:
    """cvxpy's own conversion is the same for every solver, and is left out."""
    began = perf_counter()
    problem.solve(warm_start=False, **TOLERANCE, **options)
    seconds, stats = perf_counter() - began - problem.compilation_time, problem.solver_stats
    name = f"l2qp, {'trained' if options['model'] else 'untrained'}" if options else f"{stats.solver_name} (default)"
    print(f"{name:18}{seconds:9.2f}{stats.num_iters:8d}{problem.value:12.6f}  {problem.status}", flush=True)


def curve(qp: l2qp.QP, model: l2qp.Model | None) -> np.ndarray:
    """The error after so many steps. A solve measures it only a few times, so each point is a solve of its own."""
    steps = np.linspace(0, l2qp.solve(qp, model=model, **TOLERANCE).iterations, 25).astype(int)[1:]
    results = [l2qp.solve(qp, model=model, max_iter=count, **TOLERANCE) for count in steps]
    return np.array([steps, [max(r.primal_residual, r.dual_residual, r.gap) for r in results]])


def draw(pictures: dict[str, np.ndarray], curves: dict[str, np.ndarray], path: Path) -> None:
    figure, (*frames, right) = plt.subplots(1, 4, figsize=(12, 3), width_ratios=[1, 1, 1, 1.4], layout="constrained")
    for frame, (title, picture) in zip(frames, pictures.items(), strict=True):
        frame.imshow(picture, cmap="gray", vmin=0, vmax=1)
        frame.set(title=title, xticks=[], yticks=[])
    for label, points in curves.items():
        right.semilogy(*points, label=label)
    right.set(xlabel="steps", ylabel="largest relative residual")
    right.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main(path: Path) -> None:
    print("1. Compiling l2qp's kernels. That is needed once, and takes up to a minute.", flush=True)
    command(["compile"])
    print(f"\n2. Training for {SECONDS} s on {CROPS} crops of {CROP} × {CROP} pixels, with no solutions.", flush=True)
    model = l2qp.train(crops(), time_limit=SECONDS, verbose=True, **TOLERANCE)
    print(f"\n3. Denoising another photograph, of {SIDE} × {SIDE} pixels.", flush=True)
    original = transform.resize(data.camera(), (SIDE, SIDE))
    problem, X, seen = denoising(original)
    print(f"{'solver':18}{'seconds':>9}{'steps':>8}{'objective':>12}", flush=True)
    for choice in (None, model):
        timed(problem, solver=l2qp.PDQPNET, model=choice)
    pictures = {"Noisy": seen, "Restored by l2qp": X.value, "Original": original}
    curves = {"untrained": curve(qp := l2qp.as_qp(problem), None), "with PDQP-Net": curve(qp, model)}
    print("Waiting for cvxpy's default solver...", end="\r", flush=True)
    timed(problem)
    draw(pictures, curves, path)
    print(f"\nThe pictures and the convergence are in {path}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "build/demo.png"))
