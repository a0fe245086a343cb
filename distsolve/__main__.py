"""``python -m distsolve``."""

import sys

from distsolve._cli import main

if __name__ == "__main__":
    sys.exit(main())
