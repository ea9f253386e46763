"""What only JAX 0.10 needs. Delete it with that version."""
