"""The exchanges between neighbours. It has no time, thread, socket or randomness but what it is given."""
