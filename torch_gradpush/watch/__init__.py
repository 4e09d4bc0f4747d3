"""Starting: agreeing with the peers, entering a running job, and checking the base optimizer and DDP."""
