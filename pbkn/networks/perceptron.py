"""A small cross-fitted network for features that the filter has worked out."""

import torch
from torch import Tensor, nn

from pbkn.networks.layers import Dense
from pbkn.stepping.method import Draw


class Perceptron(nn.Module):
    """One hidden layer beside a linear path. It gives zeros until it is trained."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int, units: int, outputs: int, folds: int) -> None:
        super().__init__()
        self.hidden = Dense(inputs, units, folds=(folds,))
        self.last = Dense(inputs + units, outputs, 0.0, (folds,))
        self.register_buffer("centre", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(inputs, dtype=torch.float64))

    def member(self, name: str) -> Draw:
        return {f"{name}_centre": self.centre, f"{name}_scale": 1 / self.spread}

    def standardised(self, features: Tensor) -> Tensor:
        return (features - self.centre) / self.spread

    def forward(self, standard: Tensor, draw: Draw) -> Tensor:
        hidden = self.hidden(standard, draw)
        return self.last(torch.cat([standard, hidden * hidden.sigmoid()], dim=-1), draw)
