# Missed and false detections, which the plan may leave unlinked at the price rho.
# python -m experiments.track fit --config configs/track.yaml --config configs/track_clutter.yaml
model:
  rho: 3e-3
  pair_rho: 0.1
data:
  missed: 0.05
  false_detections: 2
trainer:
  default_root_dir: runs/track_clutter
