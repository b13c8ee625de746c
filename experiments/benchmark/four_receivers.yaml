# 16 anchors with QPSK against 64-QAM, with four receive antennas.
num_receivers: 4
schemes: [scheme3, scheme6, scheme6+refine, learned, learned+refine]
baselines: [qam_best_mean, qam_best_peak]
num_channels: 200
snr_start: -4
snr_step: 2
snr_stop: 20
min_errors: 500
max_bits: 5e6
