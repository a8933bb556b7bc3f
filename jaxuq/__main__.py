"""`python -m jaxuq` is the `jaxuq` command."""

from jaxuq._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
