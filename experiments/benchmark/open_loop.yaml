# A transmitter that does not know its channel. Needs the checkpoint of `maim train open_loop`.
anchors: 8
half_width: 0.15
num_receivers: 4
schemes: [scheme2, fixed, scheme6+refine]
baselines: [qam_fixed_port]
num_channels: 4000
snr_stop: 24
min_errors: 1000
max_bits: 2e7
