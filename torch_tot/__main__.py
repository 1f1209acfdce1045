"""`python -m torch_tot compile` and `python -m torch_tot check`."""

import sys

from ._command.arguments import main

if __name__ == "__main__":
    sys.exit(main())
