# The shipped selector for 16 anchors with QPSK.
steps: 6000
validate_every: 500
validation_channels: 256
