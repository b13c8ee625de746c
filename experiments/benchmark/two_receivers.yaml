# 16 anchors with QPSK against 64-QAM, with two receive antennas.
num_receivers: 2
schemes: [scheme3, scheme6, scheme6+refine, learned, learned+refine]
baselines: [qam_best_mean, qam_best_peak]
num_channels: 200
snr_start: 0
snr_step: 2
snr_stop: 24
min_errors: 500
max_bits: 5e6
