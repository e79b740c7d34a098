layers: 16
plain: false
without: [] # any of whitening, momentum, residual_lam, reweighting, ratio, safeguard, controller
step_size: null # starting values, for the plain form only
lam: null
learn_A: false # learn the matrix too
# With auto, the data decides.
nonnegative: auto # x >= 0
real: auto # x is real although A is complex
prior: auto # learn the means, scales and correlations of your own signals
shape: auto # such as [64, 64], to learn filters for images or recordings; null for none
denoiser: auto # for pictures: start from the shipped network, whose prox is a small U-Net
exchanges: auto # for sparse signals, where neighbouring columns of A are coherent
