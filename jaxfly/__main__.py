"""`python -m jaxfly`."""

from jaxfly.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
