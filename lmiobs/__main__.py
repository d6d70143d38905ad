"""`python -m lmiobs` is the command `lmiobs`."""

from .cli import main

if __name__ == "__main__":
    main()
