"""``python -m nines`` is the ``nines`` command."""

from nines.cli import main

if __name__ == "__main__":
    main()
