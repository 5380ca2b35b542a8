"""Run the `mixmix` command as `python -m mixmix`."""

import sys

from mixmix.cli import main

sys.exit(main())
