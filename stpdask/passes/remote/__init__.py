"""Tasks on the workers of a distributed cluster, any of which may be slow, hang, die or be too small."""
