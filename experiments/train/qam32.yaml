# The shipped selector for 16 anchors with 32-QAM.
order: 32
correlation: 0.7
steps: 1000
batch_size: 4
num_heads: 48
width: 64
# With 512 points, small moves already spoil a packing.
template_rate: 0.02
pull: 1.5
mixture_weight: 0.3
variety: 0.15
validate_every: 250
validation_channels: 48
