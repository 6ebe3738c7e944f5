"""Builds braindecode's and PhysioEx's versions of our baselines, and gives them our weights.

Where one departs from the authors' network by a setting, that setting is changed here. `docs/baselines.md` lists them.
"""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from unittest.mock import MagicMock

import numpy as np
import torch
from torch import nn

Tree = dict[str, Any]

# The five networks use none of these. PyPI's torchaudio can't be loaded beside a CPU build of PyTorch.
_UNUSED = "torchaudio torchaudio.functional torchaudio.transforms physioex.train.trainer physioex.data.dataset"
sys.modules.update({name: MagicMock() for name in _UNUSED.split()})


class Theirs(NamedTuple):
    module: nn.Module
    load: Callable[[Tree, Tree], None]
    """Takes our parameters and batch statistics."""
    prepare: Callable[[torch.Tensor, Tree], torch.Tensor]
    """Turns our windows into their input. Their loaders do that, and so it is not timed."""


def _physioex(name: str) -> ModuleType:
    """Runs that one file, and not the rest of the package."""
    package = Path(importlib.util.find_spec("physioex").origin).parent
    spec = importlib.util.spec_from_file_location(name, package / "models" / f"{name}.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def _put(target: torch.Tensor | None, value: Any = 0) -> None:
    if target is not None:
        value = torch.tensor(np.array(value, np.float32))
        target.data.copy_(value.reshape(target.shape) if value.ndim else value)


def _linear(layer: nn.Module, ours: Tree) -> None:
    """For a convolution too. We leave out a bias that a norm or a softmax would cancel."""
    _put(layer.weight, np.transpose(ours["kernel"]))
    _put(layer.bias, ours.get("bias", 0))


def _norm(layer: nn.Module, ours: Tree, statistics: Tree | None = None) -> None:
    _put(layer.weight, ours["scale"])
    _put(layer.bias, ours["bias"])
    if statistics:
        _put(layer.running_mean, statistics["mean"])
        _put(layer.running_var, statistics["var"])
        layer.eps = 1e-5


def _recurrent(layer: nn.RNNBase, ours: Tree, order: Any = slice(None)) -> None:
    for i, own in enumerate(ours.values()):
        for direction in range(len(own["bias"])):
            name, hidden_bias = f"l{i}{'_reverse' * direction}", np.zeros(own["bias"].shape[-1])
            if "state_bias" in own:
                hidden_bias[-layer.hidden_size :] = own["state_bias"][direction, 0]
            _put(getattr(layer, f"weight_ih_{name}"), own["input_kernel"][direction][slice(None) if i else order].T)
            _put(getattr(layer, f"weight_hh_{name}"), own["state_kernel"][direction].T)
            _put(getattr(layer, f"bias_ih_{name}"), own["bias"][direction])
            _put(getattr(layer, f"bias_hh_{name}"), hidden_bias)


def _of_kind(module: nn.Module, *kinds: type) -> list[nn.Module]:
    return [each for each in module.modules() if isinstance(each, kinds)]


def _branch(theirs: nn.Module, params: Tree, statistics: Tree) -> None:
    layers = zip(_of_kind(theirs, nn.Conv1d, nn.Conv2d), _of_kind(theirs, nn.BatchNorm1d, nn.BatchNorm2d), strict=True)
    for i, (conv, norm) in enumerate(layers):
        if unit := params.get(f"unit_{i}"):
            _linear(conv, unit["conv"])
            _norm(norm, unit["norm"], statistics[f"unit_{i}"]["norm"])
        else:
            _linear(conv, params[f"conv_{i}"])
            _norm(norm, params[f"norm_{i}"], statistics[f"norm_{i}"])


def _by_channel(*steps: int, width: int = 128) -> np.ndarray:
    """PyTorch flattens each branch channel by channel, and we step by step."""
    starts = width * np.cumsum([0, *steps[:-1]])
    return np.concatenate(
        [at + np.arange(n * width).reshape(n, -1).T.ravel() for at, n in zip(starts, steps, strict=True)]
    )


def _spectrogram(window: torch.Tensor, statistics: Tree) -> torch.Tensor:
    frames = window.unfold(-1, 200, 100) * torch.hamming_window(200, periodic=False)
    image = torch.log(torch.fft.rfft(frames, 256).abs() ** 2 + 1e-6)
    mean, variance = (torch.tensor(np.array(statistics["spectrogram"]["norm"][name])) for name in ("mean", "var"))
    return ((image - mean) / torch.sqrt(variance + 1e-5))[:, :, None]


def attnsleep() -> Theirs:
    from braindecode.models import AttnSleep

    model = AttnSleep(sfreq=100, n_times=3000, n_outputs=5, n_chans=1)

    def load(params: Tree, statistics: Tree) -> None:
        (cnn, encoder), own, stats = model.feature_extractor, params["extractor"], statistics["extractor"]
        for name, branch in {"fine": cnn.features1, "coarse": cnn.features2}.items():
            _branch(branch, own[name], stats[name])
        [block] = cnn.AFR
        projections = {"first": (block.conv1, block.bn1), "second": (block.conv2, block.bn2), "skip": block.downsample}
        for name, (conv, norm) in projections.items():
            _linear(conv, own[name])
            _norm(norm, own[f"{name}_norm"], stats[f"{name}_norm"])
        _linear(block.se.fc[0], own["squeeze"])
        _linear(block.se.fc[2], own["excite"])
        for i, layer in enumerate(encoder.layers):
            own, attention, forward = params[f"block_{i}"], layer.self_attn, layer.feed_forward
            layers = layer.conv, *attention.convs[1:], attention.linear, forward.w_1, forward.w_2
            for name, each in zip(("query", "key", "value", "merge", "hidden", "out"), layers, strict=True):
                _linear(each, own[name])
            _norm(layer.residual_self_attn.norm, own["attention_norm"])
            _norm(layer.residual_ff.norm, own["hidden_norm"])
        _norm(encoder.norm, params["norm"])
        _linear(model.final_layer, params["logits"])

    return Theirs(model, load, lambda window, _: window)


class _Sequence(nn.Module):
    """braindecode's DeepSleepNet gives its LSTM one epoch at a time. This calls the same layers on a sequence."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, window: torch.Tensor) -> torch.Tensor:
        model, epochs = self.model, window.reshape(-1, 1, 1, window.shape[2])
        x = model.dropout(torch.cat([cnn(epochs).flatten(1) for cnn in (model.cnn1, model.cnn2)], 1))
        states = model.bilstm(x.reshape(*window.shape[:2], -1))[0]
        return model.final_layer(model.dropout(states + model.residual_shortcut(x).reshape(states.shape)))


def deepsleepnet() -> Theirs:
    from braindecode.models import DeepSleepNet

    model = DeepSleepNet(sfreq=100, n_times=3000, n_outputs=5, n_chans=1, activation_large=nn.ReLU)
    for pool in (model.cnn1.pool2, model.cnn2.pool2):  # TensorFlow pads the end, and braindecode the start
        pool.padding, pool.ceil_mode = 0, True

    def load(params: Tree, statistics: Tree) -> None:
        for name, branch in {"fine": model.cnn1, "coarse": model.cnn2}.items():
            _branch(branch, params[name], statistics[name])
        _recurrent(model.bilstm, params["lstm"], order := _by_channel(16, 8))
        _linear(model.residual_shortcut[0], {"kernel": params["shortcut"]["kernel"][order]})
        _norm(model.residual_shortcut[1], params["shortcut_norm"], statistics["shortcut_norm"])
        _linear(model.final_layer, params["logits"])

    return Theirs(_Sequence(model), load, lambda window, _: window)


def tinysleepnet() -> Theirs:
    model = _physioex("tinysleepnet").TinySleepNet(in_chan=1)

    def load(params: Tree, statistics: Tree) -> None:
        _branch(model.feature_extractor, params["extractor"], statistics["extractor"])
        _recurrent(model.clf.rnn, params["lstm"], _by_channel(16))
        _linear(model.clf.clf, params["logits"])

    return Theirs(model, load, lambda window, _: window[:, :, None])


def seqsleepnet() -> Theirs:
    model = _physioex("seqsleepnet").SeqSleepNet(in_chan=1, seqnlayer1=1, seqnlayer2=1, attentionsize=64)

    def load(params: Tree, statistics: Tree) -> None:
        own = params["extractor"]
        _put(model.filterbank.W, own["filter_bank"])
        _recurrent(model.seqn1, own["lstm"])
        _put(model.attention.W_omega, own["pooling"]["hidden"]["kernel"])
        _put(model.attention.b_omega, own["pooling"]["hidden"]["bias"])
        _put(model.attention.u_omega, own["pooling"]["score"]["kernel"])
        _recurrent(model.seqn2, params["gru"])
        _linear(model.clf, params["logits"])

    return Theirs(model, load, lambda window, statistics: _spectrogram(window, statistics["extractor"]))


def sleeptransformer() -> Theirs:
    model = _physioex("sleeptransformer").SleepTransformer(attention_size=64)

    def load(params: Tree, statistics: Tree) -> None:
        for name, part in {"frames": model.epoch_encoder, "epochs": model.sequence_encoder}.items():
            for layer, own in zip(part.encoder.layers, params[name].values(), strict=True):
                projections = [own["attention"][each] for each in ("query", "key", "value")]
                _put(layer.self_attn.in_proj_weight, np.vstack([each["kernel"].T for each in projections]))
                _put(layer.self_attn.in_proj_bias, np.hstack([each.get("bias", np.zeros(128)) for each in projections]))
                _linear(layer.self_attn.out_proj, own["attention"]["out"])
                _linear(layer.linear1, own["hidden"])
                _linear(layer.linear2, own["out"])
                _norm(layer.norm1, own["attention_norm"])
                _norm(layer.norm2, own["out_norm"])
        layers = _of_kind(model.epoch_encoder.attention_pool, nn.Linear) + _of_kind(model.classifier, nn.Linear)
        ours = *map(params["pooling"].get, ("hidden", "score")), *map(params.get, ("hidden_0", "hidden_1", "logits"))
        for layer, own in zip(layers, ours, strict=True):
            _linear(layer, own)

    return Theirs(model, load, lambda window, statistics: _spectrogram(window, statistics)[..., 1:].contiguous())


BUILDERS = {each.__name__: each for each in (attnsleep, deepsleepnet, tinysleepnet, seqsleepnet, sleeptransformer)}
