{format_version: 1, command: train, anchors: 4, order: 4, alphabet: qam, symbols: null,
  wavelength: 0.3, half_width: 0.1, correlation: 0.8, axes: null, variable: null,
  angle_unit: null, gain_unit: null, empty_rows: null, decimal: null, encoding: null,
  channels: null, num_paths: 12, num_receivers: 1, seed: 0, steps: 2, batch_size: 16,
  num_heads: 2, width: 4, learning_rate: 0.002, template_rate: 0.05, pull: 2.0, mixture_weight: 0.5,
  variety: 0.3, validate_every: 200, validation_channels: 2, held_out: 0.2, checkpoint: null,
  devices: 1, accelerator: auto, num_nodes: 1, logger: null}
