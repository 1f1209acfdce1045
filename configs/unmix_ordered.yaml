# Baseline: prediction k is compared with target k, with no search for a matching.
# python -m experiments.unmix fit --config configs/unmix_ordered.yaml
seed_everything: 0
model:
  objective: ordered
  eps: 1.0  # squared pixels
  width: 256
  learning_rate: 3e-3
data:
  path: null  # a .npz file, a table or a folder of images; null is scikit-learn's digits
  set_size: 2
  batch_size: 64
  steps_per_epoch: 100
  held_out_examples: 200
trainer:
  max_epochs: 15
  default_root_dir: runs/unmix_ordered
