"""``python -m stpdask``."""

from stpdask.cli import main

if __name__ == "__main__":
    main()
