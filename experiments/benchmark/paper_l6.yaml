# The paper's BER plot for L = 6, ρ = 0.9, N = 16, M = 4.
num_paths: 6
correlation: 0.9
anchors: 16
order: 4
schemes: [scheme1, scheme1/two_stage, scheme2, scheme3, scheme4, scheme5, scheme6, scheme6+refine, learned, learned+refine]
num_channels: 600
snr_start: 4
snr_stop: 56
min_errors: 500
max_bits: 1e7
