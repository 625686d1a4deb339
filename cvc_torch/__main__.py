"""`python -m cvc_torch` is the same command as `cvc-torch`."""

import sys

from cvc_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
