"""`check` and its `Report`: as a table, as a page and as a file."""
