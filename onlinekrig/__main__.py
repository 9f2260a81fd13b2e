"""`python -m onlinekrig`."""

from onlinekrig.cli import main

main()
