"""Tables from files, as people and spreadsheets save them."""

from bayes_pjsb.data.files.reader import read_table

__all__ = ["read_table"]
