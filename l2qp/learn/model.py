"""A trained model as users hold it."""

import collections
import dataclasses
import functools
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from l2qp.errors import ModelError, OptionError, ProblemError
from l2qp.hosts.problems import as_qp, as_qps, is_problem
from l2qp.jit import Signs
from l2qp.learn import folded, metric, storage
from l2qp.learn.active_sets import ActiveSets
from l2qp.learn.predictor import Predictor
from l2qp.learn.report import Checkpoint, Report, Tally
from l2qp.machine.devices import fallback_note, process_device
from l2qp.problem.data import Data, sharing
from l2qp.problem.projections import guessed_active_set
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.reduce.prepared import Prepared
from l2qp.reduce.squares import Squares, squares_in
from l2qp.solver.iterating.plain import prepare
from l2qp.solver.learned import Learned
from l2qp.solver.memory import Setup
from l2qp.solver.metric.family import LearnedMetric
from l2qp.solver.pdqp.selection import torch_device
from l2qp.solver.result import joined_notes
from l2qp.solver.run.clock import Clock, Stop
from l2qp.solver.run.record import Run
from l2qp.solver.run.start import NO_PREDICTION, Start, cold_start
from l2qp.solver.settings import Settings, check_number
from l2qp.solver.working_set.engine import Engine

GENERAL_MODEL = Path(__file__).with_name("general.safetensors")

# The general model saves first-order steps, so it is asked only where those are most of the solve.
LEAST_NONZEROS = 500  # Without the finish.
LEAST_NONZEROS_WITH_FINISH = 200_000
LEAST_DENSITY_WITH_FINISH = 20  # Entries of A per variable or row; sparser problems usually factor cheaply.
MOST_VECTOR_ENTRIES = 500_000  # Past this the channels would take more memory than the solve itself.
NO_WEIGHTS = "the model has no weights for this problem, so it fell back to the general model"
DID_NOT_PAY = "the model saved no work in its validation, so the general model stood in"
GUESSED_FROM = {
    "usual": "the usual one",
    "nearest": "the nearest member",
    "network": "the network",
    "descent": "gradient steps",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """A point of the problem as it was given. It unpacks as `x, y`. `note` says if anything stood in."""

    x: np.ndarray
    y: np.ndarray
    primal_weight: float | None
    note: str = ""

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.x, self.y))


class Model:
    """A trained PDQP-Net, from `l2qp.train` or `l2qp.load_model`. Threads can share it.

    Its parameters never change. It keeps the scaling and the ordering of the last problem that it started, within that
    solve's `memory_limit`, and the factors of its metric if it has one.

    Attributes
    ----------
    history
        The checkpoints of its training.
    report
        Its worth on members that were held out of training and validation, if there were enough for that.
    training_seconds
        All the time spent on training it.
    """

    _is_shipped = False
    _active_sets: ActiveSets | None = None  # Models of format 1 have none.
    _learned: Learned | None = None  # Only a model for folded problems has it. Its predictor is the general one.
    _metric: LearnedMetric | None = None

    def __init__(
        self,
        predictor: Predictor,
        history: tuple[Checkpoint, ...] = (),
        training_seconds: float = 0.0,
        report: Report | None = None,
        active_sets: ActiveSets | None = None,
        learned: Learned | None = None,
        metric: LearnedMetric | None = None,
    ) -> None:
        self._active_sets, self._learned, self._metric = active_sets, learned, metric
        self._predictor, self.history, self.training_seconds, self.report = predictor, history, training_seconds, report

    @functools.cached_property
    def _setups(self) -> collections.deque[Setup]:
        """What the last solve worked out about the matrices. A solve takes it out, so no two threads share it."""
        return collections.deque(maxlen=1)

    @property
    def specialized(self) -> bool:
        """Whether it has parameters for the variables and rows of one sparsity pattern."""
        if self._metric:
            return True
        if learned := self._learned:
            return bool(self._active_sets or learned.directions)
        return self._predictor.pattern is not None

    def predict(self, problem: Any, device: Any = None) -> Any:
        """The network's x, y and primal weight, whether or not a solve would take them. A list for many problems.

        Without a `device`, compiled code predicts on the CPU. With one, PyTorch does, in one pass for each shape.
        """
        is_one = is_problem(problem) or isinstance(problem, str) or not isinstance(problem, Iterable)
        problems, members, disguises = list[QP](), list[Prepared](), list[Squares | None]()
        for qp in [as_qp(problem)] if is_one else as_qps(problem):
            disguises.append(squares := squares_in(data_of(qp)))
            qp = wrap(squares.data) if squares else qp
            try:
                members.append(prepare_next(qp, members))
            except Stop:
                whose = "the problem's" if is_one else f"problem {len(members)}: its"
                raise ProblemError(f"{whose} bounds and rows contradict each other: nothing can be predicted") from None
            problems.append(qp)
        try:
            predictions = _predictions(self, problems, members, None if device is None else process_device(device))
        except RuntimeError as error:
            predictions = _predictions(self, problems, members, None, fallback_note(error, device))
        predictions = list(map(_as_posed, predictions, disguises))
        return predictions[0] if is_one else predictions

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file. An existing file is replaced whole or not at all."""
        storage.write(_checked(path), encode(self))

    def __reduce__(self) -> tuple[Any, ...]:
        """Through the file format, which has versions. Pickles of 0.1.0 hold the attributes, and a `Predictor`."""
        return decode, (encode(self), "in the pickle"), {"_is_shipped": self._is_shipped}

    def __repr__(self) -> str:
        pattern = self._predictor.pattern
        kind = f"specialized to {pattern.n} variables and {pattern.m} rows" if pattern else "for any problem size"
        depth = f"{len(self._predictor.weights['beta'])} layers" if self._predictor.unrolled else "its dense path alone"
        sets = [f"active sets guessed from {GUESSED_FROM[self._active_sets.guess]}"] if self._active_sets else []
        if self._metric:
            rows, columns, usual = self._metric.metric.A.rows, self._metric.metric.A.columns, self._metric.usual_layers
            sets.append(f"a metric for {columns} variables and {rows} rows, in which {usual:.0f} layers solve a member")
            if not (pattern or self._learned):
                return f"<Model with {', and '.join(sets)}>"
        if self._learned:
            parts = ", and ".join(folded.describe(self._learned) + sets)
            return f"<Model for folded problems, with {parts or 'no part that pays'}>"
        unused = "" if self._predictor.pays else ", which saved no work"
        return f"<Model with {', and '.join([f'{depth}, {kind}{unused}', *sets])}>"


def _as_posed(prediction: Prediction, squares: Squares | None) -> Prediction:
    return (
        Prediction(*squares.unfold(*prediction), prediction.primal_weight, prediction.note) if squares else prediction
    )


def without_use(model: Model) -> Model:
    """It still predicts, but no solve with a finish starts from it."""
    learned = model._learned and Learned(model._learned.roles)
    predictor = model._predictor if _is_general_inside(model) else dataclasses.replace(model._predictor, pays=False)
    for_batches = model._metric and dataclasses.replace(model._metric, beats_finish=False)
    return Model(predictor, model.history, model.training_seconds, model.report, None, learned, for_batches)


def _checked(path: Any) -> str | os.PathLike[str]:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be a string or a path, not {path!r}")
    return path


def load_model(path: str | os.PathLike[str], *, max_bytes: float = storage.MAX_BYTES) -> Model:
    """Open a model file, or the shipped general model for "default". Nothing in the file is executed or unpickled."""
    check_number("max_bytes", max_bytes, finite=False)
    return general_model() if _checked(path) == "default" else decode(storage.read(path, max_bytes), path)


def encode(model: Model) -> bytes:
    arrays, config = model._predictor.to_arrays()
    more, config["sets"] = model._active_sets.to_arrays() if model._active_sets else ({}, None)
    of_folded, config["folded"] = folded.to_arrays(model._learned) if model._learned else ({}, None)
    of_metric, config["metric"] = metric.to_arrays(model._metric) if model._metric else ({}, None)
    history = [[*(value if math.isfinite(value) else None for value in row[:-1]), row.stage] for row in model.history]
    report = dataclasses.astuple(model.report) if model.report else None
    return storage.encode(
        arrays | more | of_folded | of_metric,
        config | {"history": history, "training_seconds": model.training_seconds, "report": report},
    )


def decode(content: bytes, path: str | os.PathLike[str]) -> Model:
    arrays, config = storage.decode(content, path)
    try:
        # Later formats have more fields at the end. The lists among them are tallies.
        fields: list[Any] = [Tally(*one) if isinstance(one, list) else one for one in config["report"] or ()]
        report = Report(*fields) if fields else None
        history = tuple(
            Checkpoint._make(math.nan if value is None else value for value in row) for row in config["history"]
        )
        active_sets = ActiveSets.from_arrays(arrays, config["sets"]) if config["sets"] else None
        learned = folded.from_arrays(arrays, config["folded"]) if config["folded"] else None
        predictor, seconds = Predictor.from_arrays(arrays, config), float(config["training_seconds"])
        of_metric = metric.from_arrays(arrays, config["metric"]) if config.get("metric") else None
        return Model(predictor, history, seconds, report, active_sets, learned, of_metric)
    except (IndexError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ModelError(f"the model file {path} is damaged: {cause}") from error


@functools.cache
def general_model() -> Model:
    model = load_model(GENERAL_MODEL)
    model._is_shipped = True
    return model


def is_general(model: Model) -> bool:
    return model._is_shipped


@functools.lru_cache(maxsize=8)
def _cached(path: str, identity: tuple[int, ...]) -> Model:
    return load_model(Path(path))


def resolve(model: Any) -> Model | None:
    """The model that the option names. A file is read again only when it has changed."""
    if model is None or isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise OptionError(f"model must be a Model, a path, 'default' or None, not {model!r}")
    if model == "default":
        return general_model()
    try:
        status = os.stat(model)
    except OSError:
        return load_model(model)  # For its error.
    return _cached(os.path.abspath(model), (status.st_ino, status.st_mtime_ns, status.st_size))


def predictor_of(model: Model) -> Predictor:
    return model._predictor


def starts_solves(model: Model | None) -> bool:
    """Whether its network was trained on one family, and saved work there."""
    return model is not None and model._predictor.pattern is not None and model._predictor.pays


def take_setup(model: Model) -> Setup:
    try:
        return model._setups.pop()
    except IndexError:
        return Setup()


def return_setup(model: Model, setup: Setup) -> None:
    if setup.prepared:  # The factors of a face could make a result depend on the solve before it.
        setup.prepared.analysis.factored = None
    model._setups.append(setup)


def active_sets_of(model: Model | None) -> ActiveSets | None:
    return model._active_sets if model else None


def learned_of(model: Model | None) -> Learned | None:
    return model._learned if model else None


def metric_of(model: Model | None) -> LearnedMetric | None:
    return model._metric if model else None


def prepare_next(qp: QP, earlier: list[Prepared]) -> Prepared:
    """It shares what it can with the last of these. Raises `Stop` if the problem is plainly infeasible."""
    last = earlier[-1] if earlier else None
    return prepare(Run(sharing(data_of(qp), last.original) if last else data_of(qp), Settings(), Clock(None)), last)


def trained_engine(model: Any, data: Data, settings: Settings, began: float) -> Engine | None:
    """For the working-set method, if the model has active sets for problems of this shape."""
    active_sets = active_sets_of(model)
    if active_sets is None or not active_sets.fits(data):
        return None
    return active_sets.engine(data, settings, began, functools.partial(_guess_active_set, model))


def _guess_active_set(model: Model, data: Data) -> Signs | None:
    """In the way that took the least work in validation. None leaves it to the working-set method."""
    active_sets, predictor = model._active_sets, model._predictor
    if active_sets is None or active_sets.guess in ("usual", "descent"):
        return None
    if active_sets.guess == "network" and predictor.pattern and (data.l <= data.u).all():
        with np.errstate(all="ignore"):
            prepared = active_sets.prepared(data)
            if predictor.pattern.fits(prepared.scaled):
                return guessed_active_set(data, *prepared.to_original(*predictor.guess(prepared)[:2]))
    return active_sets.nearest_working_set(data)


def _is_general_inside(model: Model) -> bool:
    """Whether its network is the general one, as its own parts have taken that one's place."""
    return bool(model._learned or (model._metric and not model._predictor.pattern))


def _predictor_for(model: Model, data: Data) -> tuple[Predictor, str]:
    pattern = model._predictor.pattern
    if pattern is None or pattern.fits(data):
        return model._predictor, ""
    return general_model()._predictor, "the model is specialized to another shape, so it fell back to the general model"


def _general_model_pays(data: Data, settings: Settings) -> bool:
    if data.n + data.m > MOST_VECTOR_ENTRIES:
        return False
    if not settings.polish:
        return data.nnz >= LEAST_NONZEROS
    return data.A.nnz >= max(LEAST_NONZEROS_WITH_FINISH, LEAST_DENSITY_WITH_FINISH * (data.n + data.m))


@np.errstate(all="ignore")
def _starts(jobs: list[tuple[Predictor, Prepared]], device: Any) -> list[Start]:
    """Those that share a predictor and a shape are predicted together."""
    groups, starts = collections.defaultdict(list), dict[int, Start]()
    for k, (predictor, member) in enumerate(jobs):
        groups[predictor, member.scaled.n, member.scaled.m, member.scaled.cones.tobytes()].append(k)
    for (predictor, n, *_), places in groups.items():
        members = [jobs[k][1] for k in places]
        starts.update(zip(places, predictor.starts(members, device) if n else map(cold_start, members), strict=True))
    return [starts[k] for k in range(len(jobs))]


def _predictions(
    model: Model, problems: list[QP], members: list[Prepared], device: Any, remark: str = ""
) -> list[Prediction]:
    """By the metric's start or the weights for folded problems where they fit, and else by the network."""
    predictions, own = dict[int, Prediction](), model._metric
    if own and (places := [k for k, qp in enumerate(problems) if own.fits(data_of(qp))]):
        points = metric.predict(own, [data_of(problems[k]) for k in places], device)
        predictions = {k: Prediction(*point, None, remark) for k, point in zip(places, points, strict=True)}
    for k, qp in enumerate(problems):
        if (
            k not in predictions
            and model._learned
            and members[k].scaled.n
            and (found := folded.predict(model._learned, qp, device))
        ):
            predictions[k] = Prediction(*found[0], found[1], remark)
    chosen = {k: _predictor_for(model, member.scaled) for k, member in enumerate(members) if k not in predictions}
    for k, start in zip(chosen, _starts([(chosen[k][0], members[k]) for k in chosen], device), strict=True):
        note = joined_notes(NO_WEIGHTS if _is_general_inside(model) else chosen[k][1], remark)
        predictions[k] = Prediction(*members[k].to_original(*start.point), start.weight, note)
    return [predictions[k] for k in range(len(members))]


def _paying_predictor(model: Model, prepared: Prepared, run: Run) -> Predictor | None:
    data = prepared.scaled
    predictor, note = _predictor_for(model, data)
    if not predictor.pays:
        predictor, note = general_model()._predictor, DID_NOT_PAY
    run.note(note)
    general = note or is_general(model) or _is_general_inside(model)
    if not data.n or (general and not _general_model_pays(data, run.settings)):
        run.note(NO_PREDICTION)
        return None
    if predictor.pattern and prepared.analysis.order is None:
        prepared.analysis.order = predictor.pattern.order
    return predictor


def predicted_starts(model: Model | None, members: list[tuple[Prepared, Run]], device: Any = None) -> list[list[Start]]:
    """For each member the model's start, unless it would cost more than it can save. The runs have one set of options.

    `device` is that of a batch. A lone member gets the one on which it will take its steps.
    """
    predictors = [_paying_predictor(model, *member) if model else None for member in members]
    asked = [(predictor, *member) for predictor, member in zip(predictors, members, strict=True) if predictor]
    if not asked:
        return [[] for _ in members]
    _, first, lead = asked[0]
    device = device or torch_device(lead.settings, first.scaled.nnz)
    for _, _, run in asked:
        run.device = str(device or "cpu")
        run.use("pdqp_net", "predict")
    work = sum(predictor.work(prepared.scaled) for predictor, prepared, _ in asked)
    starts = iter(lead.clock.call(work, lambda: _starts([job[:2] for job in asked], device)))
    for _, _, run in asked:
        run.use()
    return [[next(starts)] if predictor else [] for predictor in predictors]


def predicted_start(model: Model, prepared: Prepared, run: Run) -> list[Start]:
    return predicted_starts(model, [(prepared, run)])[0]
