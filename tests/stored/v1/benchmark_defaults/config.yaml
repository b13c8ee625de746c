format_version: 1
command: benchmark
anchors: 16
order: 4
alphabet: qam
symbols: null
wavelength: 0.3
half_width: 0.2
correlation: 0.7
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
schemes: null
baselines:
- qam
checkpoint: null
num_channels: 2
snr_start: 0.0
snr_stop: 60.0
snr_step: 2.0
snr_db:
- 15.0
min_errors: 200
max_bits: 2000.0
target_ber: 2.0e-05
design_snr_db: null
position_error:
- 0.0
pilots: null
devices: 1
accelerator: auto
num_nodes: 1
inputs:
  scheme learned: e83c6ff098928686
  scheme learned+refine: c9351d3ad2f88566
