"""Writes what `scipy.io.savemat` takes as MATLAB 7.3 would."""

import h5py
import numpy as np
import scipy.sparse

CLASSES = {"float64": "double", "complex128": "double", "float32": "single", "bool": "logical"}


def save_7_3(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            _put(node, field, item)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=[[ord(letter)] for letter in value], dtype="u2"), "char"
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.update(data=value.data, ir=value.indices, jc=value.indptr)
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif value.dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            _put_references(node, field, value[field])
    elif value.dtype.hasobject:
        node, kind = _put_references(group, name, value), "cell"
    else:
        stored = np.atleast_2d(value).T.astype("u1" if value.dtype == bool else value.dtype, order="C")
        if value.dtype.kind == "c":
            stored = stored.view([("real", "f8"), ("imag", "f8")])
        node, kind = group.create_dataset(name, data=stored), CLASSES.get(value.dtype.name, value.dtype.name)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _put_references(group, name, values):
    hidden, values = group.file.require_group("#refs#"), np.atleast_2d(values).T
    node = group.create_dataset(name, values.shape, h5py.ref_dtype)
    for place in np.ndindex(values.shape):
        node[place] = _put(hidden, f"r{len(hidden)}", values[place]).ref
    return node
