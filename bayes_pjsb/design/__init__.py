"""From a table and a formula to terms and a response. All checks of data live here."""
