"""What every layer builds on: immutable records, traced functions, loops, meshes and limits."""
