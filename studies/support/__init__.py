"""What the studies share: systems, tasks, the runner and the pages."""
