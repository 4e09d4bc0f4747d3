"""One process's state, and its stored form. Nothing here is collective."""
