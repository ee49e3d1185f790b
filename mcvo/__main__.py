"""`python -m mcvo`."""

from mcvo.cli.main import main

main()
