"""The saved format, with a migration for each old version."""
