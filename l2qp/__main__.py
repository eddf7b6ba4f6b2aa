"""`python -m l2qp`, which is also how torchrun starts the command."""

import sys

from l2qp.cli import main

sys.exit(main())
