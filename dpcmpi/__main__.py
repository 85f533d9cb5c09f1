"""`python -m dpcmpi`."""

from dpcmpi.cli.main import main

main()
