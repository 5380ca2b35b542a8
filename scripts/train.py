"""Run `mixmix train` from a checkout.

python scripts/train.py --config markov.yaml
"""

import sys

from mixmix.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
