defaults:
  - model: adaptive
  - data: gaussian
  - trainer: default
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
output: outputs/${now:%Y-%m-%d_%H-%M-%S} # the run's folder; a multirun makes one numbered folder a job in it
resume: null # the folder of a run to continue

hydra:
  # The run makes its own folder, once its settings have passed their checks.
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
  job:
    name: train
    chdir: false
  help:
    app_name: torchl1l2 train
    template: |
      Usage: torchl1l2 train [KEY=VALUE ...]

      Train a LearnedPPGA on your own or synthetic signals. The run's folder gets model.pt, nmse.png and results.json.

        torchl1l2 train data.snr_db=20 trainer.steps=500
        torchl1l2 train data=file data.path=A.npy output=my_run
        torchl1l2 train data.signals=X.npy data.m=24
        torchl1l2 train resume=my_run
        torchl1l2 train --multirun model.layers=8,16

      --cfg job shows the settings without training; --hydra-help lists Hydra's other flags.

      == Groups (choose with group=option) ==

      $APP_CONFIG_GROUPS
      == Settings (change with key=value) ==

      $CONFIG
