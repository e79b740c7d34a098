# A range is [low, high] or one number. Each signal draws its own value from it.
kind: gaussian # or dct, file, or mixed: as many random operators for pictures as matrices says
m: 250
n: 500
matrices: 8 # training cycles through this many; validation and test each have another
row_factor: 1 # range: each training matrix has m times this many rows, and signals that much denser
oversampling: null # range, for kind=dct
path: null # for kind=file
variable: null # its name inside a file that holds several
density: [0.02, 0.2] # range: the chance that an entry is not zero
decades: null # range: magnitudes are log-uniform in [1, 10^decades]; null is standard normal
snr_db: [10, 50] # range; null is no noise
noise_free: 0.2 # the share of signals without noise, where snr_db is [low, high]
batch_size: 32 # for each process
validation_size: 128
test_size: 1000
workers: 0
signals: null # your own, in place of synthetic ones: an array file (count, ...), or a folder of pictures
signals_variable: null # its name inside a file that holds several
measurements: null # a file with a row for each signal, in place of simulated ones; it may come without the signals
measurements_variable: null
split: [0.8, 0.1, 0.1] # the shares of your signals for training, validation and test
shape: null # of one signal, such as [32, 32]; pictures are brought to it
fit: crop # or resize, for pictures
operator: null # A as a built-in operator, such as {_target_: FFT, mask: 0.25}; a list composes
basis: null # in which the signals are sparse, such as Wavelet or DCT; the network then finds coefficients
