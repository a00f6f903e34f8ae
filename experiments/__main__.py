"""``python -m feedergym.experiments`` is the ``feedergym`` command."""

from feedergym.experiments.cli import main

if __name__ == "__main__":
    main()
