"""`python -m pyomo_isparse` is the `isparse` command."""

import sys

from pyomo_isparse.cli import main

if __name__ == "__main__":
    sys.exit(main())
