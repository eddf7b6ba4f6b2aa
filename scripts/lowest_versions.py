"""Print the package's dependencies, each pinned to the lowest version that pyproject.toml allows.

Names on the command line are left out.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parent.parent / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, lowest, marker = re.fullmatch(r"([\w-]+)>=([\w.]+)[^;]*(;.*)?", requirement).groups("")
    if name not in sys.argv[1:]:
        print(f"{name}=={lowest}{marker}")
