"""The command line, analyses in TOML and the report."""
