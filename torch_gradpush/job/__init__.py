"""What happens around the steps: start-up, consensus, uneven batches, stored state and refusals."""
