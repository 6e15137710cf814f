"""From a plan to finished batches: workers, progress and resuming."""
