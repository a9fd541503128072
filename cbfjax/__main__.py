"""`python -m cbfjax`, the same as the `cbfjax` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
