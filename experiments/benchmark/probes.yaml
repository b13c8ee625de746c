# Gain against many random probes, each at 20 dB, over Scheme 6 with perfect knowledge.
schemes: [scheme6, scheme6+refine, learned+refine, learned+refine+continuous]
baselines: [qam_best_peak]
probes: [40, 48, 64, 96, 128, 256]
probe_snr_db: 20
num_channels: 64
snr_db: 20
