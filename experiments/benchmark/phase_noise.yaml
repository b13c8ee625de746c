# The link of `maim train phase_noise`, whose folder goes to --checkpoint. All have its receiver.
anchors: 8
num_receivers: 2
half_width: 0.4
correlation: 0.7
design_snr_db: 14
schemes:
  - {name: scheme6, detector: &receiver "maim_torch.example_receiver:phase_noise"}
  - {name: scheme6+refine, detector: *receiver}
  - {name: learned, detector: *receiver}
  - {name: qam_best_mean, detector: *receiver}
  - {name: qam_best_peak, detector: *receiver}
baselines: []
num_channels: 128
snr_stop: 24
min_errors: 1000
