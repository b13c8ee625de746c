# Classical 4 × 4 space shift keying, beside QPSK from a fixed and from the best antenna.
iid_ports: 4
anchors: 4
order: 1
num_receivers: 4
schemes: [scheme2]
baselines: [qam_fixed_port, qam_best_mean]
num_channels: 4000
snr_stop: 12
