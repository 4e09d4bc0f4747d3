"""This package and its rivals, behind one interface."""
