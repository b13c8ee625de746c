# The paper's BER plot for L = 12, ρ = 0.7, N = 128, M = 4.
num_paths: 12
correlation: 0.7
anchors: 128
order: 4
schemes: [scheme2, scheme3, scheme4, scheme5, scheme6, scheme6+refine, learned, learned+refine]
num_channels: 160
snr_start: 12
snr_stop: 66
min_errors: 500
max_bits: 1e7
