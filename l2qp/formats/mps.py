"""QPS and MPS files, in free or fixed form.

HiGHS reads these too, and the tests compare with it. It is not used here because it reads a damaged file as another
problem: it skips entries in unknown rows without an error, and drops coefficients below 1e-12.
"""

import contextlib
import re

from l2qp.errors import FormatError
from l2qp.formats.common import BYTES_PER_ENTRY, Limit, LineError, decoded, numbered_lines
from l2qp.formats.mps_lines import LineReader, fixed_fields
from l2qp.formats.mps_runs import RunReader
from l2qp.problem.qp import QP

SENSE_COMMENT = re.compile(r"\s*\*[^\S\r\n]*SENSE[^\S\r\n]*:[^\S\r\n]*MAX", re.IGNORECASE)  # All that PuLP writes.


def parse(content: bytes, limit: Limit, relax_integers: bool) -> QP:
    """If anything is wrong, the file is read again line by line, which names the first fault."""
    maximize = bool(SENSE_COMMENT.match(text := decoded(content)))
    if BYTES_PER_ENTRY * (text.count("\n") + text.count("\r") + 1) <= limit.max_bytes:
        with contextlib.suppress(LineError):
            return RunReader(relax_integers, maximize).read_text(text)
    lines = [(number, line) for number, line in numbered_lines(content) if not line.startswith("*")]
    limit.check(BYTES_PER_ENTRY * len(lines), "its number of lines")
    errors = []
    for split in (str.split, fixed_fields):
        try:
            return LineReader(relax_integers, maximize).read(lines, split)
        except LineError as error:
            errors.append(error)
    raise FormatError(str(max(errors, key=lambda error: error.line)))
