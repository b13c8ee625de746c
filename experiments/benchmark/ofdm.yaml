# One of 16 anchors for each OFDM symbol of 8 QPSK subcarriers, against QAM with the same 20 bits.
num_subcarriers: 8
bandwidth: 1e6
delay_spread: 1e-6
num_receivers: 2
schemes: [scheme3, scheme6, scheme6+refine, learned+refine]
baselines: [qam_best_mean, qam_best_peak]
num_channels: 40
snr_start: 0
snr_step: 1
snr_stop: 20
