"""The loops that drive a method: `solve`, `run`, `sweep`, their stopping test and derivatives."""
