"""Keeps results as they come, and writes them into the docs."""

import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
DOCS, RESULTS = ROOT / "docs" / "benchmarks", ROOT / "build" / "benchmarks"


def data_folder() -> Path:
    if "L2QP_DATA" not in os.environ:
        raise SystemExit("Set L2QP_DATA to the folder of public problems; see docs/benchmarks/README.md.")
    return Path(os.environ["L2QP_DATA"])


def keep(name: str, result: Any) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(result))


def kept(name: str) -> Any:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it between its markers in docs/benchmarks/."""
    table = "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
    print(f"\n{table}\n", flush=True)
    place = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if place.search(text := page.read_text()):
            page.write_text(place.sub(lambda found: f"{found[1]}{table}\n{found[2]}", text))
