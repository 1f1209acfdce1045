# Comparing histogram sets: learns a ground cost and eps, then scores six distances at retrieval.
# python -m experiments.retrieve fit --config configs/retrieve.yaml
seed_everything: 0
model:
  eps: 1.0  # squared pixels
  extra_dimensions: 6
  learning_rate: 3e-2
data:
  path: null  # a .npz file, a table or a folder of images; null is scikit-learn's digits
  set_size: 3
  train_gallery: 6
  batch_size: 2  # galleries
  steps_per_epoch: 50
  held_out_gallery: 20
  held_out_examples: 10  # galleries, each with a query for every bag
trainer:
  max_epochs: 10
  default_root_dir: runs/retrieve
