import sys

from mixmix.cli import main

sys.exit(main())
