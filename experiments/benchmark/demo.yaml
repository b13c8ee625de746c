# The default setting on few channels, for `make demo`.
num_channels: 64
max_bits: 2e6
target_ber: 1e-4
