{format_version: 1, command: design, wavelength: 0.3, half_width: 0.1, correlation: 0.8,
  axes: null, variable: null, angle_unit: null, gain_unit: null, empty_rows: null,
  decimal: null, encoding: null, channels: null, num_paths: 12, num_receivers: 1,
  seed: 0, bits: 2, num_channels: 2, effort: 1}
