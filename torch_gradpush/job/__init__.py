"""What happens around an engine's steps: start-up, newcomers, step numbers and uneven batches."""
