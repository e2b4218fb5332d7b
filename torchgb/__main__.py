"""`python -m torchgb`."""

from torchgb.cli.main import run

run()
