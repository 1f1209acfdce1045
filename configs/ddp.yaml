# Two processes with DistributedDataParallel. Give it after an experiment's config:
# python -m experiments.retrieve fit --config configs/retrieve.yaml --config configs/ddp.yaml
# data.batch_size counts the examples of one process.
trainer:
  strategy: ddp
  accelerator: cpu
  devices: 2
  num_nodes: 1
