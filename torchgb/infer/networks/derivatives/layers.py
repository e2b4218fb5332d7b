"""Group a module's parameters by layer, and see each group as one matrix."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchgb.infer.networks.derivatives.pieces import Dense, Lookup, Outer, Piece

_BY_CHANNEL = (nn.modules.batchnorm._NormBase, nn.GroupNorm)
_KINDS: dict[str, Any] = {
    "linear": nn.Linear,
    "convolution": (nn.Conv1d, nn.Conv2d, nn.Conv3d),
    "embedding": nn.Embedding,
    "normalisation": (*_BY_CHANNEL, nn.LayerNorm, nn.RMSNorm),
}
#: The kinds of layer whose curvature has Kronecker factors.
FACTORED = ("linear", "convolution", "embedding")


class Part(NamedTuple):
    """A layer's weight with its bias as one more column, or else one parameter as a row."""

    kind: str  # One of `_KINDS`, or "other".
    layer: str
    shapes: dict[str, Sequence[int]]  # Of the weight, and then of the bias.
    row_axis: int = 0  # Of the layer's input and output.
    shared: bool = False  # Whether a row meets the weights at several positions.

    @property
    def size(self) -> tuple[int, int]:
        """The matrix's height and width."""
        weight = next(iter(self.shapes.values()))
        height = {"other": 1, "normalisation": torch.Size(weight).numel()}.get(self.kind)
        height = height or weight[self.kind == "embedding"]
        return height, sum(torch.Size(shape).numel() for shape in self.shapes.values()) // height

    def matrix(self, values: Mapping[str, Tensor]) -> Tensor:
        """Lay parameters out as the matrix."""
        if self.kind == "embedding":
            return values[next(iter(self.shapes))].T
        return torch.cat([values[name].reshape(self.size[0], -1) for name in self.shapes], 1)

    def split(self, matrix: Tensor) -> dict[str, Tensor]:
        """Invert `matrix`, with any leading axes."""
        if self.kind == "embedding":
            return dict.fromkeys(self.shapes, matrix.mT)
        widths = [torch.Size(shape).numel() // self.size[0] for shape in self.shapes.values()]
        return {
            name: part.reshape((*matrix.shape[:-2], *shape))
            for (name, shape), part in zip(
                self.shapes.items(), matrix.split(widths, -1), strict=True
            )
        }

    def piece(self, layer: Any, calls: Sequence[tuple[Tensor, Tensor]], like: Tensor) -> Piece:
        """Return the Jacobian from each call's input, and its output's gradients (columns, ...).

        `like` has the shape (rows, columns, ...) and the dtype of the result.
        """
        (rows, columns), (height, width) = like.shape[:2], self.size
        inputs = [like.new_zeros(rows, 0, width)] if not calls else []
        gradients = [like.new_zeros(rows, columns, 0, height)] if not calls else []
        by_channel = self.kind == "convolution" or isinstance(layer, _BY_CHANNEL)
        for given, gradient in calls:
            if self.kind == "convolution":
                given = _patches(layer, given)
            elif self.kind == "normalisation":
                given = _normalised(layer, given).movedim(1 if by_channel else -1, -1)
            gradient = gradient.movedim(2 if by_channel else -1, -1).movedim(1 + self.row_axis, 0)
            gradients.append(gradient.reshape(rows, columns, -1, height).to(like.dtype))
            given = given.movedim(self.row_axis, 0).reshape(rows, gradients[-1].shape[2], -1)
            inputs.append(given.to(like.dtype) if given.is_floating_point() else given)
        given, gradient = _joined(inputs, 1), _joined(gradients, 2)
        if self.kind == "embedding":
            indices = given[..., 0].long()
            if layer.padding_idx is not None:
                gradient = gradient * (indices != layer.padding_idx)[:, None, :, None]
            return Lookup(indices, gradient, width)
        if self.kind == "normalisation" and calls:
            sums = [(gradient * given.unsqueeze(1)).sum(2), gradient.sum(2)]
            return Dense(torch.stack(sums[:width], -1))
        return Outer(F.pad(given, (0, width - given.shape[2]), value=1.0), gradient)

    def apart(self) -> list["Part"]:
        """Return its parameters with no use made of their layer."""
        return [Part("other", self.layer, {name: shape}) for name, shape in self.shapes.items()]


def parts_of(module: nn.Module, weights: Mapping[str, Tensor]) -> list[Part]:
    """Group the weights by what their layers seem to be. `Jacobians.checked` makes sure."""
    parts, left = [], {name: list(value.shape) for name, value in weights.items()}
    for path, layer in module.named_modules():
        kind = next((name for name, kinds in _KINDS.items() if isinstance(layer, kinds)), None)
        names = [f"{path}.{name}".lstrip(".") for name in ("weight", "bias")]
        if kind and names[0] in left and getattr(layer, "groups", 1) == 1:
            parts.append(Part(kind, path, {name: left.pop(name) for name in names if name in left}))
    return parts + [Part("other", n.rpartition(".")[0], {n: shape}) for n, shape in left.items()]


def written(parts: Sequence[Part]) -> int:
    """Return the size of the largest layer whose Jacobian has to be written out to be squared."""
    return max(
        (p.size[0] * p.size[1] for p in parts if p.shared and p.kind != "embedding"), default=0
    )


def _joined(tensors: list[Tensor], axis: int) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, axis)


def _patches(layer: Any, images: Tensor) -> Tensor:
    """Return what the kernel sees at each position: (rows, *positions, channels, *kernel)."""
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    images = F.pad(images, layer._reversed_padding_repeated_twice, mode)
    for axis, size in enumerate(layer.kernel_size):
        gap = layer.dilation[axis]
        images = images.unfold(2 + axis, gap * (size - 1) + 1, layer.stride[axis])[..., ::gap]
    return images.movedim(1, 1 + len(layer.kernel_size))


def _normalised(layer: Any, given: Tensor) -> Tensor:
    """Return the layer's output at a weight of 1 and a bias of 0."""
    if isinstance(layer, nn.LayerNorm):
        return F.layer_norm(given, layer.normalized_shape, eps=layer.eps)
    if isinstance(layer, nn.RMSNorm):
        return F.rms_norm(given, list(layer.normalized_shape), eps=layer.eps)
    if isinstance(layer, nn.GroupNorm):
        return F.group_norm(given, layer.num_groups, eps=layer.eps)
    if layer.running_mean is None:
        return F.instance_norm(given, eps=layer.eps)
    return F.batch_norm(given, layer.running_mean, layer.running_var, eps=layer.eps)
