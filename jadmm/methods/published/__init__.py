"""The paper's two algorithms, in `asvrg`, and the published methods that it compares them with."""
