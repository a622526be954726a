# yaml-language-server: $schema=../sweep.schema.json
# The STP-SVD beside the T-SVD, Tucker and JPEG, at equal Cr.
# Fetch the pictures first: python -m benchmarks.data marble relief
# Then: stpdask sweep configs/methods/equal-storage.yaml --allow-code
output: ../../runs/equal-storage
inputs:
  - {name: marble, path: ../../data/bmng.jpg, crop: "300:1100,2400:3600"}
  - {name: relief, path: ../../data/shadedrelief.jpg, crop: "1000:1800,5200:6400"}
keep_stores: false
grid:
  - {label: STP-SVD, block: 2x2, max_cr: &cr [0.01, 0.02, 0.04, 0.08]}
  - {label: T-SVD, block: 1x1, max_cr: *cr}
  - {label: Tucker, method: "tucker.py:tucker", with: {max_cr: *cr}}
  - {label: JPEG, method: "jpeg.py:jpeg", with: {max_cr: *cr}}
