# The default setting in under a minute, for `make demo`.
steps: 600
validate_every: 100
validation_channels: 64
