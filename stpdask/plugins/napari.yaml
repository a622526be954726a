name: stpdask
display_name: stpdask
contributions:
  commands:
    - id: stpdask.get_reader
      title: Open a stpdask store
      python_name: stpdask.plugins.napari:get_reader
  readers:
    - command: stpdask.get_reader
      filename_patterns: ["*.zarr", "*.zarr/", "*.zarr[?]*", "*.zarr.zip"]
      accepts_directories: true
