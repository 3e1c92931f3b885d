"""`python -m jaxdet`."""

import sys

from jaxdet.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
