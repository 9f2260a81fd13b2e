"""`python -m onlinekrig`."""

from onlinekrig.cli import main

if __name__ == "__main__":
    main()
