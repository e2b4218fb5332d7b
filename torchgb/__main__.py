"""`python -m torchgb`."""

from torchgb.cli.main import main

main()
