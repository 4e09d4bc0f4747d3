"""Moving shares and collectives over the connections."""
