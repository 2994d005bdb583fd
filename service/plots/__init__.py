"""The pictures that `--plot` draws. matplotlib is optional, so only `figure_file` imports it."""
