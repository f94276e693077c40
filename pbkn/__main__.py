"""``python -m pbkn``."""

from pbkn.cli import main

if __name__ == "__main__":
    main()
