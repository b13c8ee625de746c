# BER against the antenna's landing error, from 0 to λ/25, designed and simulated at 22 dB.
schemes: [scheme6, scheme6+refine, learned+refine, scheme6+refine/robust, learned+refine/robust]
baselines: [qam, qam_best_peak]
position_error: [0, 0.0015, 0.003, 0.0045, 0.006, 0.009, 0.012]
snr_db: 22
design_snr_db: 22
num_channels: 100
min_errors: 1000
max_bits: 1e7
