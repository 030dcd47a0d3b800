"""The optional dependencies, checked before any long work that would end in needing one."""

import importlib.util

_MODULES = {
    "onnx": ("onnx", "onnxruntime", "onnxscript"),
    "huggingface": ("transformers", "compressed_tensors"),
    "compress": ("greenlet", "psutil", "safetensors", "tqdm"),
}


def require(caller: str, extra: str) -> None:
    """Raise `ImportError` unless all the packages of an extra are installed."""
    for module in _MODULES[extra]:
        if importlib.util.find_spec(module) is None:
            raise ImportError(f'{caller} needs {module}: install the extra, as in pip install ".[{extra}]"')
