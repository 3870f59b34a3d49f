"""``python -m cplm_py`` is the ``cplm`` command."""

import sys

from cplm_py.command import main

if __name__ == "__main__":
    sys.exit(main())
