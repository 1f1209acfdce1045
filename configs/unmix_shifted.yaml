# Unmixing with misplaced targets: training sees them moved by up to a pixel, and is scored on those in place.
# python -m experiments.unmix fit --config configs/unmix_shifted.yaml
seed_everything: 0
model:
  objective: set
  eps: 0.4  # squared pixels
  width: 256
  learning_rate: 3e-3
  skip: [exact_distance, overlay_distance]  # transport's own measure, which would favour its loss
data:
  path: null  # a .npz file, a table or a folder of images; null is scikit-learn's digits
  shift: 1
  shift_together: true  # false moves each member by itself, which is harder
  set_size: 2
  batch_size: 64
  steps_per_epoch: 500
  held_out_examples: 1000
trainer:
  max_epochs: 2
  default_root_dir: runs/unmix_shifted
