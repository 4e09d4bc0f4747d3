"""How well each method learns in equal time or equal steps."""
