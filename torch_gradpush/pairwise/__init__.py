"""Asynchronous gossip, for ``period="auto"``: each pair of neighbours exchanges chunks at its own pace."""
