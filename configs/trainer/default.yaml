steps: 300
denoising_steps: 0 # if not 0, model.denoiser starts afresh, and these first steps train it alone
learning_rate: 0.01 # Adam's peak rate: a short warm-up, then a linear fall to 0
gradient_clip: 1.0
floor_db: -110 # the loss stops rewarding a signal's NMSE below this
validate_every: 50 # steps between validations, each followed by a checkpoint
accelerator: auto
devices: 1 # on each machine
num_nodes: 1
progress: true
logger: csv # any of Lightning's by name, {_target_: NAME, argument: value}, a list of these, or null
