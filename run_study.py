"""The same as `pydsse study`, from a checkout."""

import sys

if __name__ == "__main__":
    try:
        from pydsse.cli.main import main

        main(["study", *sys.argv[1:]])
    except ModuleNotFoundError as error:
        sys.exit(f"error: {error}. Run scripts/study.sh, which installs what is missing.")
