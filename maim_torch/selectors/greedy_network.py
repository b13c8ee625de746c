"""The network behind the learned greedy: from what the bound says of a port to its logit."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from maim_torch.selectors.network import seeded_linear

PORT_FEATURES = 9
STEP_FEATURES = 9
_WIDTH = 32
_FIRST_LOG_SHARPNESS = 1.5


class PortScorer(nn.Module):
    """Corrects each candidate port's log cost. Untrained, it prefers the cheapest port.

    It sees no channel values, so one set of weights serves every R, N, alphabet and layout.
    """

    def __init__(self, device: torch.device, generator: torch.Generator | None) -> None:
        super().__init__()
        like = torch.empty(0, device=device)
        self.port_layer = seeded_linear(PORT_FEATURES, _WIDTH, 0.6, like, generator)
        self.step_layer = seeded_linear(STEP_FEATURES, _WIDTH, 0.6, like, generator)
        self.hidden_layer = seeded_linear(_WIDTH, _WIDTH, 0.6, like, generator)
        self.correction = seeded_linear(_WIDTH, 1, 0, like, generator)
        self.sharpness = seeded_linear(STEP_FEATURES, 1, 0, like, generator)

    def forward(self, port_features: Tensor, step_features: Tensor, log_costs: Tensor) -> Tensor:
        """Logits ``[..., C]`` from the features ``[..., C, 9]`` and ``[..., 9]``, and log costs."""

        def through(layer: nn.Linear, values: Tensor) -> Tensor:  # in the inputs' precision
            return linear(values, layer.weight.to(values), layer.bias.to(values))

        hidden = through(self.port_layer, port_features)
        hidden = (hidden + through(self.step_layer, step_features).unsqueeze(-2)).relu_()
        corrections = through(self.correction, through(self.hidden_layer, hidden).relu_())
        sharpness = (through(self.sharpness, step_features) + _FIRST_LOG_SHARPNESS).exp()
        return sharpness * (corrections.squeeze(-1) - log_costs)
