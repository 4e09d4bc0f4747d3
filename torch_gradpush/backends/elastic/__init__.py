"""A job that ranks may join at any time, with no process group. It adds a store and admission to ``gloo``."""
