"""No route gets dearer unnoticed. Another processor rounds differently, and so may take a few more steps.

On "unrelated", rounding decides whether one member needs the finish. It is pinned with OPENBLAS_CORETYPE=SkylakeX,
where it does.
"""

import json

import pytest

from tests.solver.routes import CASES, PINNED, route


@pytest.mark.parametrize("name", CASES)
def test_a_route_is_no_dearer_than_it_was(name):
    found, pinned = route(name), json.loads(PINNED.read_text())[name]
    assert found["work"] <= 1.2 * pinned["work"] and found["steps"] <= 1.3 * pinned["steps"] + 2
    assert max(pinned["methods"], key=pinned["methods"].get) in found["methods"]
