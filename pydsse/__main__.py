"""`python -m pydsse` is the `pydsse` command."""

from pydsse.cli.main import main

if __name__ == "__main__":
    main()
