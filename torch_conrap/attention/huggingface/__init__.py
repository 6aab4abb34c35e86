"""Entmax attention for the models of Hugging Face's transformers."""

import torch

from torch_conrap.attention.functions import as_alpha
from torch_conrap.frontend.options import Value

# Transformers reads a meaning of its own into names with these in them.
_RESERVED = ("eager", "sdpa", "flash", "flex", "paged", "/", "|")


def register_attention(name: str = "entmax", *, alpha: Value = 1.5) -> None:
    """Let a Hugging Face model take ``attn_implementation=name``. It needs the extra ``transformers``.

    ``alpha`` is that of ``entmax_attention``. A model that would keep softmax in some attention layer is refused.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r:.80}")
    if not name or any(word in name for word in _RESERVED):
        raise ValueError(f"name must be a word without any of {', '.join(_RESERVED)}, got {name!r}")
    as_alpha(alpha, torch.float64, torch.device("cpu"))
    try:
        from transformers.utils.versions import require_version

        require_version("transformers>=5.4")
        from torch_conrap.attention.huggingface import configs, wrappers
    except ImportError as error:
        raise ImportError('register_attention needs transformers 5.4 or later, the extra "transformers"') from error
    wrappers.install()
    configs.register(name, alpha)
