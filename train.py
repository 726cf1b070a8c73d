"""Train an experiment: `python train.py experiment=NAME run_dir=DIR`. The same as `liegrad train`."""

import sys

from liegrad.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
