"""The paper's method: the transform along mode 3, Kronecker terms, and the SVD of each B."""
