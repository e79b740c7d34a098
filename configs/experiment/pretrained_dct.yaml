# @package _global_
# The schedule behind LearnedPPGA.pretrained(A, "dct").
defaults:
  - override /data: dct

data:
  matrices: 32
  row_factor: [0.75, 1.5]
  oversampling: [1, 10]
  density: [0.002, 0.017]
  batch_size: 96
trainer:
  steps: 1300
  floor_db: -45
  validate_every: 100
model:
  exchanges: true
