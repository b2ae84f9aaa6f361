"""The controller: sounds, selects, allocates and records, knowing only what the nodes report."""
