"""Many sites in one thread, in virtual time and under a seed. They run the package's own driver, protocol and network.

Tests use ``world.py``. ``schedules.py`` draws a job and its faults from a seed, and ``promises.py`` judges it.
"""
