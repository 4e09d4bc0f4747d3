"""What the asynchronous mode needs in a process group or an elastic job. ``site/`` is its counterpart."""
