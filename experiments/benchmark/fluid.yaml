# A fluid antenna under Jakes fading. Needs the checkpoint of `maim train fluid`.
anchors: 4
line_ports: 32
half_width: 0.3
angles: jakes
num_paths: 64
num_receivers: 2
schemes: [scheme2, fixed, coas, edas, scheme6, scheme6+refine, learned]
baselines: [qam_fixed_port, qam_best_mean]
num_channels: 2000
snr_stop: 36
min_errors: 1000
max_bits: 1e7
target_ber: 1e-4
