"""The `asmhe` command, which starts here so that it too is told of a hidden package."""

from service import main

if __name__ == "__main__":
    main()
