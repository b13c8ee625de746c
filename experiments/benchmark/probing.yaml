# Gain against few random probes at 20 dB, over Scheme 6 with perfect knowledge.
# For the other kind of probes, add --probing adaptive.
schemes: [scheme6+refine]
baselines: [qam_best_mean]
probes: [16, 32, 64, 128]
probe_snr_db: 20
num_channels: 64
snr_db: 20
