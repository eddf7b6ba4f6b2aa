"""The `l2qp` command. Nothing heavy is imported until a command runs."""

import argparse
import dataclasses
import importlib
import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import l2qp
from l2qp.version import METHODS

BAD_INPUT, INTERRUPTED = 2, 130
EXIT_CODES = {
    "optimal": 0,
    "infeasible": 3,
    "unbounded": 4,
    "time_limit": 5,
    "iteration_limit": 6,
    "numerical_error": 7,
}
EPILOG = (
    f"exit codes: {', '.join(f'{code} {status}' for status, code in EXIT_CODES.items())}, {BAD_INPUT} bad input, "
    f"{INTERRUPTED} interrupted. With several files, the first that is not optimal decides."
)
FILES = ".qps, .mps, .qplib, .mat or .npz files, gzipped or not, or folders of them"
SOLVE_OPTIONS = ("eps_abs", "eps_rel", "max_iter", "method", "polish", "device", "backend", "threads")
WITH_KERNELS = (
    "l2qp.parametric.family",
    "l2qp.batch.layer_solutions",
    "l2qp.hosts.ranges",
    "l2qp.solver.iterating.folded",
)  # Between them, they import every kernel.
SUMMARY = ("status", "objective", "iterations", "factorizations", "primal_residual", "dual_residual", "gap", "start")


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    add = common.add_argument_group("reading and solving").add_argument
    add("--eps-abs", type=float, metavar="E", help="absolute tolerance (default 1e-6)")
    add("--eps-rel", type=float, metavar="E", help="relative tolerance (default 1e-6)")
    add("--max-iter", type=float, metavar="N", help="iteration limit of each solve")
    add("--method", "--algorithm", choices=METHODS, help="how to solve")
    add("--no-polish", dest="polish", action="store_false", default=None, help="leave out the Newton finish")
    add("--device", help="a torch device, such as cpu or cuda")
    add("--backend", choices=("auto", "numba", "torch"), help="what takes the steps")
    add("--threads", type=int, metavar="N", help="threads for the steps")
    add("--relax-integers", action="store_true", help="read integer variables as continuous")
    add("--max-bytes", type=float, default=2**30, metavar="N", help="refuse larger files and models (default 2^30)")

    parser = argparse.ArgumentParser(prog="l2qp", description="Solve convex QPs, and learn to solve them faster.")
    parser.add_argument("--version", action="version", version=f"l2qp {l2qp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    add = commands.add_parser("solve", parents=[common], help="solve problem files", epilog=EPILOG).add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help=FILES)
    add("--model", default="default", help="a model file, 'default' or 'none'")
    add("--time-limit", type=float, metavar="S", help="seconds for each solve")
    add("--json", action="store_true", help="print one line of JSON per file, and no log")
    add("-q", "--quiet", action="store_true", help="print one line per file, and no log")
    add("-o", "--solution", type=Path, metavar="PATH", help="write x, y and z as JSON; for several files, a folder")

    add = commands.add_parser("train", parents=[common], help="train a model on problem files").add_argument
    add("files", nargs="+", type=Path, metavar="FILE_OR_FOLDER", help=FILES)
    add("-o", "--output", required=True, type=Path, metavar="MODEL", help="the model file to write")
    add("--perturb", action="store_true", help="train on perturbed copies of a single problem")
    add("--gamma", type=float, default=0.1, metavar="G", help="the relative size of those perturbations (default 0.1)")
    add("--model", default="none", help="a model file, or 'default', to continue from")
    add("--time-limit", type=float, metavar="S", help="seconds for the training (default 60)")
    add("--steps", type=int, metavar="N", help="gradient steps; without --time-limit the result is repeatable")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default 0)")

    add = commands.add_parser("evaluate", parents=[common], help="compare solves with and without a model").add_argument
    add("model", metavar="MODEL", help="a model file, or 'default'")
    add("files", nargs="+", type=Path, metavar="FILE", help=f"{FILES}, which the model has not seen")
    add("--time-limit", type=float, metavar="S", help="seconds for each solve")
    add("--json", action="store_true", help="print the report as JSON")

    commands.add_parser("compile", help="compile every kernel now, so that no later process has to")
    return parser


def _paths(arguments: argparse.Namespace) -> list[Path]:
    from l2qp.formats.paths import READERS, extension

    paths = []
    for path in arguments.files:
        if not path.is_dir():
            paths.append(path)
        elif found := sorted(p for p in path.iterdir() if extension(p) in READERS and not p.name.startswith(".")):
            paths += found
        else:
            raise l2qp.FormatError(f"the folder {path} holds no problem files")
    return paths


def _read(path: Path, arguments: argparse.Namespace) -> "l2qp.QP":
    return l2qp.read(path, relax_integers=arguments.relax_integers, max_bytes=arguments.max_bytes)


def _problems(arguments: argparse.Namespace) -> Iterator["l2qp.QP"]:
    return (_read(path, arguments) for path in _paths(arguments))


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {
        name: value for name in (*SOLVE_OPTIONS, "time_limit") if (value := getattr(arguments, name)) is not None
    }
    model = (
        None if arguments.model.lower() == "none" else l2qp.load_model(arguments.model, max_bytes=arguments.max_bytes)
    )
    return {**options, "model": model}


def _json(value: Any) -> str:
    """Strict JSON, which has null for what is not finite."""

    def plain(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value))


def _protect(inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for output in outputs:
        if output.resolve() in taken:
            raise l2qp.OptionError(f"writing {output} would overwrite an input or another output")
        taken.add(output.resolve())


def _solution_paths(arguments: argparse.Namespace, paths: list[Path]) -> list[Path]:
    target = arguments.solution
    folder = len(paths) > 1 or target.is_dir()
    targets = [target / f"{path.name}.json" for path in paths] if folder else [target]
    _protect([*paths, Path(arguments.model)], targets)
    targets[0].parent.mkdir(parents=True, exist_ok=True)
    return targets


def _solve(arguments: argparse.Namespace) -> int:
    from l2qp.machine.atomic import replacing

    paths, options, codes = _paths(arguments), _options(arguments), []
    targets, log = (
        _solution_paths(arguments, paths) if arguments.solution else [],
        not (arguments.json or arguments.quiet),
    )
    for k, path in enumerate(paths):
        try:
            qp = _read(path, arguments)
        except l2qp.ProblemError as error:
            print(f"l2qp: {error}", file=sys.stderr)
            if arguments.json:
                print(_json({"file": str(path), "error": str(error)}), flush=True)
            codes.append(BAD_INPUT)
            continue
        if log:
            print(f"\n{path}" if k else path)
        result = l2qp.solve(qp, verbose=log, **options)
        summary = {"file": str(path), **{name: getattr(result, name) for name in SUMMARY}, "times": result.times}
        if arguments.json:
            print(_json(summary), flush=True)
        elif arguments.quiet:
            print(
                f"{path}: {result.status}, objective {result.objective:.10g}, {result.times['total']:.3g} s", flush=True
            )
        if targets:
            with replacing(targets[k]) as file:
                file.write(
                    f"{_json(summary | {name: getattr(result, name) for name in (*'xyz', 'certificate')})}\n".encode()
                )
        codes.append(EXIT_CODES[result.status])
    return next((code for code in codes if code), 0)


def _train(arguments: argparse.Namespace) -> int:
    paths = _paths(arguments)
    _protect(paths, [arguments.output])
    problems: Any = _problems(arguments)
    if arguments.perturb != (len(paths) == 1):
        raise l2qp.OptionError(
            f"--perturb takes a single problem, not {len(paths)}"
            if arguments.perturb
            else "one problem is no family; add --perturb"
        )
    if arguments.perturb:
        problems = l2qp.families.perturbed(next(problems), arguments.gamma, count=500, seed=arguments.seed)
    model = l2qp.train(
        problems, steps=arguments.steps, seed=arguments.seed, path=arguments.output, **_options(arguments)
    )
    if os.environ.get("RANK", "0") == "0":
        if model.report and not (sys.stdout.isatty() and sys.stderr.isatty()):
            print(model.report)
        print(f"Saved {model} to {arguments.output}")
    return 0


def _evaluate(arguments: argparse.Namespace) -> int:
    options = _options(arguments)
    report = l2qp.evaluate(options.pop("model"), _problems(arguments), **options)
    fields = {
        name: getattr(value, "_asdict", lambda v=value: v)() for name, value in dataclasses.asdict(report).items()
    }
    derived = {name: getattr(report, name) for name in ("speedup", "helps", "break_even")}
    print(_json(fields | derived) if arguments.json else report)
    return 0


def _compile(arguments: argparse.Namespace) -> int:
    from l2qp.jit import cache, internals, kernels

    if internals.IS_JIT_DISABLED:
        raise l2qp.OptionError("NUMBA_DISABLE_JIT is set, so nothing can be compiled")
    if not (folder := cache.writable_folder()):
        raise l2qp.OptionError(
            f"neither {' nor '.join(map(str, cache.folders()))} can be written by you and by no other user; "
            "set NUMBA_CACHE_DIR to a folder that can"
        )
    for module in WITH_KERNELS:
        importlib.import_module(module)
    count = kernels.load_all()
    if not all(kernel.cache.exists() for kernel in kernels.KERNELS.values()):
        raise OSError(f"the kernels could not all be saved in {folder}")
    print(f"All {len(kernels.KERNELS)} kernels are ready; {count} had to be compiled.")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return {"solve": _solve, "train": _train, "evaluate": _evaluate, "compile": _compile}[arguments.command](
            arguments
        )
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (l2qp.Error, OSError) as error:
        print(f"l2qp: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("l2qp: interrupted", file=sys.stderr)
        return INTERRUPTED
