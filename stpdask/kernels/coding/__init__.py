"""The coded tiles of `compress`, as docs/compress-format.md specifies them."""
