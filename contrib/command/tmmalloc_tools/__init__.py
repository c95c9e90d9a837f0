"""The subcommands of `tmmalloc` that are written in Python: one module each, with a main(argv)."""
