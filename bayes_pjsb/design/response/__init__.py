"""Reading the response from a table."""
