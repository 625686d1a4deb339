"""The paper's two nets. Give `NetLearner` a `functools.partial` of either."""

from collections.abc import Sequence
from itertools import pairwise

from torch import nn


def mlp(features: int, hidden: Sequence[int] = (100, 20), outputs: int = 1) -> nn.Sequential:
    """Fully connected layers with ReLU, from (b, `features`) to (b, `outputs`)."""
    widths = [features, *hidden]
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers, nn.Linear(widths[-1], outputs))


def cnn(
    shape: tuple[int, int],
    channels: Sequence[int] = (32, 64, 32, 16),
    hidden: int = 300,
    padding: int = 0,
) -> nn.Sequential:
    """5 × 5 convolutions with ReLU and 2 × 2 pooling, dropout, and one hidden layer.

    Args:
        shape: The height and width of the RGB images. Without padding, four convolutions need 76.
        channels: The channels of each convolution.
        hidden: The inputs of the last layer.
        padding: Zeros around each convolution's input; 2 keeps its size.
    """
    layers: list[nn.Module] = []
    height, width = shape
    for pair in pairwise([3, *channels]):
        # Pooling commutes with ReLU, and going first leaves it a quarter of the work.
        layers += [nn.Conv2d(*pair, 5, padding=padding), nn.MaxPool2d(2), nn.ReLU()]
        height, width = ((side + 2 * padding - 4) // 2 for side in (height, width))
    if min(height, width) < 1:
        raise ValueError(f"shape {shape} is too small for {len(channels)} convolutions")
    head = mlp(channels[-1] * height * width, [hidden])
    return nn.Sequential(*layers, nn.Flatten(), nn.Dropout(0.5), *head)
