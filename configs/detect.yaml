# Detection: an overlay holds 1 to 4 digits, and the model has 5 slots, each with a logit for its existence.
# python -m experiments.detect fit --config configs/detect.yaml
seed_everything: 0
model:
  slots: 5
  eps: 1.0  # squared pixels
  distance_weight: 4.0  # nats for a squared pixel
  cutoff: 2.0  # pixels
  width: 256
  learning_rate: 3e-3
data:
  path: null  # a .npz file, a table or a folder of images; null is scikit-learn's digits
  min_set_size: 1
  set_size: 4
  batch_size: 64
  steps_per_epoch: 500
  held_out_examples: 500
trainer:
  max_epochs: 4
  default_root_dir: runs/detect
