# Hydra's own settings. liegrad makes the run folder and does the logging.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/${name}/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${hydra.job.num}
  help:
    template: |
      usage: liegrad train [experiment=NAME] [KEY=VALUE ...] [--multirun] [--config-dir DIR] [--cfg job]

      Train an experiment. `python train.py` in a checkout is the same command.

        liegrad train                                    a simulated tumbling body
        liegrad train data.path=LOG                      your own file or folder
        liegrad train experiment=nanobench data.path=DIR run_dir=OUT
        liegrad train resume=OUT                         carry a run on
        liegrad train --multirun seed=0,1,2              a sweep

      Choose one of each with GROUP=NAME:

      $APP_CONFIG_GROUPS
      Set any of these with KEY=VALUE, such as optimizer.lr=0.001:

      $CONFIG
