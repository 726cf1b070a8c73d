# Keyword arguments of lightning.Trainer. Add any other with +trainer.KEY=VALUE.
accelerator: cpu
devices: 1
num_nodes: 1
max_epochs: ${epochs}
max_steps: -1
gradient_clip_val: null
log_every_n_steps: 20
num_sanity_val_steps: 0
enable_progress_bar: true
enable_model_summary: false
inference_mode: false
logger: false # further loggers; the run's TensorBoard is always written
