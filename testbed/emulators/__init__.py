"""Stand-ins for radios, reached through the same client libraries as real ones."""
