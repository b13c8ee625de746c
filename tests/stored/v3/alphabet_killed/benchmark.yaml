format_version: 1
command: benchmark
num_subcarriers: null
num_transmitters: 1
antenna_gap: 0.0
dwell: 1
max_travel: null
code_rate: null
anchors: 4
order: 16
alphabet: qam
symbols:
- - -0.950952359564855
  - -0.9195179699221759
- - -0.9461347927923681
  - -0.27498276743441563
- - -0.8771098206644284
  - 0.8879725576938314
- - -0.977356097873092
  - 0.2792677816780669
- - -0.25862117134310075
  - -0.8787909199538423
- - -0.4503786250543126
  - -0.3936516126659456
- - -0.2742662046612789
  - 0.9679991245212821
- - -0.4672346116465912
  - 0.3994190040322244
- - 0.933660417083816
  - -0.9520225486562144
- - 0.9595944542296873
  - -0.29569356369469485
- - 0.9278816501921598
  - 0.8823524762036672
- - 0.9388341839665801
  - 0.289899417601132
- - 0.2882516822827968
  - -0.9866705559931844
- - 0.4286010714254135
  - -0.39172743301581625
- - 0.2728024160368237
  - 0.9296881980128292
- - 0.44461797003267056
  - 0.4240737712013105
wavelength: 0.3
frequency: null
half_width: 0.2
correlation: 0.7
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
seed: 0
schemes:
- scheme6
- scheme6+refine
