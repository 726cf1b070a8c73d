# The keys of every data config. Give `path` or `simulate`.
path: null # a file or a folder
read: {} # options of liegrad.data.read
simulate: null # a `_partial_` function (split) -> list of trajectories

# Each set is one or more glob patterns under `path`; val and test may instead be a fraction of train.
# null: the folder or file of that name under `path` if there is one; else all the rest, 0.15 and 0.15.
train: null
val: null
test: null

horizon: null # steps in a scored window; null: 50, or fewer for short recordings
train_horizon: null # steps in a training window, or [first, last] to grow; null: horizon
history: 0 # samples before a window that the model sees; null: up to 40, for a model with hidden state
batch_size: 128 # windows in a step, over all processes; null: all
batches_per_epoch: 100 # null: one pass over the training windows
input_jitter: 0.0 # samples: the spread of a random shift in time of each training window's inputs
size_jitter: 0.0 # the spread of the logarithm of a random factor on its lengths, for data without inputs
val_windows: 2048 # validate each epoch on at most this many; null: all
