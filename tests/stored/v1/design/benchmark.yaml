format_version: 1
command: benchmark
anchors: 2
order: 2
alphabet: qam
symbols: null
wavelength: 0.3
half_width: 0.1
correlation: 0.8
axes: null
variable: null
angle_unit: null
gain_unit: null
empty_rows: null
decimal: null
encoding: null
channels: null
num_paths: 12
num_receivers: 1
seed: 0
schemes:
- scheme6
- selector: scheme6+refine
  options:
    effort: 1
baselines:
- qam
- qam_best_mean
- qam_best_peak
checkpoint: null
num_channels: null
snr_start: 0.0
snr_stop: 60.0
snr_step: 2.0
snr_db: null
min_errors: 200
max_bits: 4000000.0
target_ber: 2.0e-05
design_snr_db: null
position_error:
- 0.0
pilots: null
devices: 1
accelerator: auto
num_nodes: 1
