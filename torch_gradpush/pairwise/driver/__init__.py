"""What each step does around the exchanges, in a process group and among sites alike."""
