"""From a formula's text to its parsed parts."""
