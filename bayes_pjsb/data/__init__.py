"""From files and formulas to arrays. All checks of data live here."""
