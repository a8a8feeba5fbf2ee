"""Run the command line as ``python -m streamcore``."""

from streamcore.cli.main import main

if __name__ == "__main__":
    main()
