"""The hosts, links and tasks on which a race is run."""
