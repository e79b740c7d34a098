# @package _global_
# The network behind LearnedPPGA.pretrained(A, "images"), and so behind recover(shape=...) for pictures.
# `python -m benchmarks.learned.pictures` fills the folder.
data:
  kind: mixed
  matrices: 256
  signals: pictures
  shape: [96, 96]
  split: [0.96, 0.02, 0.02]
  snr_db: [6, 55]
  batch_size: 8
  validation_size: 64
  test_size: 64
model:
  layers: 14
  denoiser: true
trainer:
  denoising_steps: 32000
  steps: 34800
  floor_db: -42
  learning_rate: 0.002
  validate_every: 1000
