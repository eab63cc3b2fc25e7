"""Layers along time, laid out as images of height one.

On a CPU, torch trains 2-D layers in channels-last order about twice as fast as their 1-D twins.
"""

import torch
from torch import Tensor, nn

# Dropout between convolutions, by samples in an epoch. The published half shifts the statistics that the next
# batch normalisation has learnt, which on 600 samples costs a tenth of kappa.
DROPOUT = {3000: 0.5, 600: 0.0}


def as_image(features: Tensor) -> Tensor:
    """`[B, C, T] -> [B, C, 1, T]`."""
    return features[:, :, None].to(memory_format=torch.channels_last)


def convolution(
    inputs: int,
    filters: int,
    kernel: int,
    stride: int = 1,
    padding: int | None = None,
    activation: type[nn.Module] = nn.ReLU,
) -> nn.Sequential:
    """Convolution, batch normalisation and activation; the padding defaults to half the kernel."""
    padding = kernel // 2 if padding is None else padding
    layer = nn.Conv2d(inputs, filters, (1, kernel), (1, stride), (0, padding), bias=False)
    layer.weight.data = layer.weight.data.to(memory_format=torch.channels_last)
    return nn.Sequential(layer, nn.BatchNorm2d(filters), activation())


def max_pool(kernel: int, stride: int | None = None, padding: int = 0) -> nn.Module:
    """Pooling along time; the stride defaults to the kernel."""
    return nn.MaxPool2d((1, kernel), (1, stride or kernel), (0, padding))


def output_length(layers: nn.Module, samples: int) -> int:
    """How many positions a plain chain of these layers leaves of `samples`."""
    for layer in layers.modules():
        if isinstance(layer, nn.Conv2d | nn.MaxPool2d):
            kernel, stride, padding = (getattr(layer, name)[1] for name in ("kernel_size", "stride", "padding"))
            samples = (samples + 2 * padding - kernel) // stride + 1
    return samples
