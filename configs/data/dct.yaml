# Oversampled DCT matrices, whose neighbouring columns are coherent.
defaults:
  - gaussian
  - _self_

kind: dct
m: 64
n: 1024
oversampling: 5
density: [0.001, 0.012]
decades: [0, 2]
snr_db: [20, 60]
noise_free: 0.3
