"""``python -m cplm_py`` is the ``cplm`` command."""

import sys

from cplm_py.io.command import main

if __name__ == "__main__":
    sys.exit(main())
