# The paper's BER plot for L = 12, ρ = 0.7, N = 16, M = 4.
num_paths: 12
correlation: 0.7
anchors: 16
order: 4
schemes: [scheme2, scheme3, scheme4, scheme5, scheme6, scheme6+refine, learned, learned+refine]
num_channels: 600
snr_start: 4
snr_stop: 56
min_errors: 500
max_bits: 1e7
