"""The Zarr store: its envelope, its arrays and the models that decode them."""
