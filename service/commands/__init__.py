"""The `asmhe` command: `cli` declares the subcommands, and each has a module of its name."""
