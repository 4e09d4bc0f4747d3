"""What the package's own work costs in time, memory and bytes."""
