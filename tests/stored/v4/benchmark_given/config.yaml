format_version: 1  # a whole file ends with a comment
command: benchmark
versions:
  maim-torch: 0.2.0
  torch: 2.13.0+cpu
num_subcarriers: null
num_transmitters: 1
antenna_gap: 0.0
dwell: 1
max_travel: null
code_rate: null
anchors: 4
order: 4
alphabet: qam
symbols: null
frequency: null
half_width: null
correlation: 0.9
bandwidth: null
axes: null
variable: null
columns: null
positions: null
angle_unit: null
gain_unit: null
empty_rows: null
decimal: null
encoding: null
normalize: each
channels: given_channels.npz
angles: paper
k_factor: 0.0
delay_spread: 0.0
line_ports: null
iid_ports: null
seed: 0
devices: 1
accelerator: auto
num_nodes: 1
num_channels: 8
snr_start: 0.0
snr_stop: 60.0
snr_step: 2.0
snr_db:
- 8
position_error:
- 0.0
pilots: null
probes: null
probe_snr_db: 20.0
rates: false
save_channels: false
schemes:
- scheme6
baselines: []
checkpoint: null
design_snr_db: null
estimator: count
min_errors: 200
max_bits: 4000
target_ber: 2.0e-05
inputs:
  channels: 8aa5f5d0b9dd8f4f
from_file:
  num_receivers: 2
  wavelength: null
  half_width: null
  correlation: null
# end of the settings
