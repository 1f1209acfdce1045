# Tracking: learn the force on particles from shuffled snapshots, without labels, and link the particles.
# python -m experiments.track fit --config configs/track.yaml
seed_everything: 0
model:
  eps: 2e-3  # a squared length; the particles start in the unit square
  pair_eps: 2e-2  # for the pairwise rival
  width: 32
  learning_rate: 1e-2
data:
  particles: 24
  frames: 5
  speed: 0.12
  noise: 0.004
  batch_size: 8
  steps_per_epoch: 50
  held_out_examples: 64
trainer:
  max_epochs: 3
  default_root_dir: runs/track
