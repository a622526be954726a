"""Each reader turns one format into a `Stored` array. `tensor.TensorSource` makes a source of that."""
