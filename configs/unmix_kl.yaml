# Baseline: an assignment on KL(target || prediction), which ignores the distances between bins.
# python -m experiments.unmix fit --config configs/unmix_kl.yaml
seed_everything: 0
model:
  objective: kl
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
  default_root_dir: runs/unmix_kl
