"""Progress bars that do not flood a log."""

import sys
from typing import Any

from tqdm import tqdm

LOG_SECONDS = 20.0  # Between two lines, where the output is no terminal.


def progress_bar(is_wanted: bool | None, **layout: Any) -> Any:
    """With None, it shows only on a terminal."""
    is_terminal = bool(sys.stderr and sys.stderr.isatty())
    seconds = 0.1 if is_terminal else LOG_SECONDS
    is_shown = is_terminal if is_wanted is None else is_wanted
    return tqdm(disable=not is_shown, leave=False, mininterval=seconds, maxinterval=10 * seconds, miniters=0, **layout)
