"""`python -m liegrad`, which is also how torchrun starts an installed copy."""

import sys

from liegrad.cli import main

if __name__ == "__main__":
    sys.exit(main())
