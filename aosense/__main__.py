import sys

from aosense.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
