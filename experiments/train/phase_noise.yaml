# Learned costs, trained through a receiver with a phase noise of 12°.
detector: maim_torch.example_receiver:phase_noise
design_snr_db: 14
anchors: 8
num_receivers: 2
half_width: 0.4
correlation: 0.7
