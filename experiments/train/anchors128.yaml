# The shipped selector for 128 anchors with QPSK.
anchors: 128
correlation: 0.7
steps: 1500
batch_size: 4
num_heads: 32
width: 64
# With 512 points, small moves already spoil a packing.
template_rate: 0.02
pull: 4.0
mixture_weight: 0.3
variety: 0.15
validate_every: 300
validation_channels: 48
