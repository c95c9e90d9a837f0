"""Where the tmmalloc command enters: __main__.py SUBCOMMAND ARGS...

The command puts the library's path in TM_LIBRARY. It leaves PYTHONPATH alone, because the programs
that a subcommand starts would inherit it.
"""

import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parent.parent)
    sys.exit(importlib.import_module(f"tmmalloc_tools.{sys.argv[1]}").main(sys.argv[2:]))
