# Your own file or folder, in any format that liegrad.data.read recognises.
defaults:
  - base
  - _self_

path: ???
