# Scheme 1 under its three detectors, with the four receive antennas that it needs to work at all.
schemes: [scheme1, scheme1/two_stage, scheme1/cluster]
baselines: []
num_receivers: 4
num_channels: 16
snr_step: 5
snr_stop: 35
max_bits: 5e5
target_ber: 1e-4
