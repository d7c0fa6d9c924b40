"""The command line, and analyses in TOML."""
