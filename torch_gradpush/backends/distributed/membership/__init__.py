"""Who is in the job. It uses only the peers' statuses and the store, and knows nothing of shares."""
