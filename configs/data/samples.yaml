# Independent points for a density: angles, directions or rotations.
path: null # a file or folder to split at random, or a folder with train, val and test files
kind: null # angles | directions | rotations | null: whichever the columns' names show
read: {} # options of the reader; inputs are the context
simulate: null # what draws the sets where there is no path
val: 0.1
test: 0.1
batch_size: 256
batches_per_epoch: 1000
jitter: 0.0 # training points take random steps of this many times the distance to their fifth neighbour
val_points: 2000 # validate on at most this many; with an energy, on this many fresh samples
test_points: 8192 # with an energy, the fresh samples of the test
