"""Starting Ray or joining a cluster, and checking that it can run a job."""
