# Adam in the eigenvectors of each weight matrix's gradients. For small networks.
_target_: liegrad.training.soap.Soap
_partial_: true
lr: 0.003
betas: [0.95, 0.99]
weight_decay: 0.0
refresh: 40
