format_version: 1  # a whole file ends with a comment
command: train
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
wavelength: 0.3
frequency: null
half_width: 0.1
correlation: 0.8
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
normalize: null
channels: null
num_paths: 12
num_receivers: 2
angles: paper
k_factor: 0.0
delay_spread: 0.0
line_ports: null
iid_ports: null
seed: 0
devices: 1
accelerator: auto
num_nodes: 1
selector: tests.training.test_own_training:Net
learn_alphabet: false
network: null
detector: maim_torch.example_receiver:phase_noise
design_snr_db: 14.0
steps: 4
batch_size: 4
learning_rate: 0.002
variety: 0.0
checkpoint: null
logger: null
num_designs: 4
mix: null
num_heads: 64
width: 256
template_rate: 0.03
pull: 3.0
mixture_weight: 0.6
validate_every: 2
validation_channels: 8
held_out: 0.2
inputs:
  selector: custom d25005877b63e98a
  noise: 14.0 dB
  detector: built-in f69f82c83050ef64
# end of the settings
