"""Tiny versions of the architectures in transformers, and inputs for them. Nothing is downloaded."""

import inspect
import re
from copy import deepcopy
from functools import cache

import torch
import transformers
from transformers.models.auto import modeling_auto

MOST_NUMBERS = 20_000_000
# Rotary sections that are fixed in a model's code need wide heads.
WIDTHS = (32, 256, 128)
TOKENS = torch.arange(20, 44).view(2, 12)
PADDINGS = {"none": [1] * 12, "left": [0] * 3 + [1] * 9, "right": [1] * 9 + [0] * 3}
# Fields that some configs leave at None, though their models need them.
NEEDED = r"head_dim|num_key_value_heads|num_experts_per_tok|n_routed_experts|n_shared_experts|vocab_size|pad_token_id"

# What no general rule gives.
CHANGES = {
    "bamba": {"attn_layer_indices": [1]},
    "granitemoehybrid": {"layer_types": ["mamba", "attention"]},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "recurrent_gemma": {"num_hidden_layers": 3},
    "swin": {"depths": [2, 1], "num_heads": [2, 2], "window_size": 2, "out_features": None, "out_indices": None},
    "xmod": {"default_language": "en_XX"},
}


def sizes(width):
    """Return what the fields of a config are set to, by the first pattern that they match."""
    return {
        r"(\w+_)?(head_dim|head_size|d_kv|kv_channels|dim_head)|d_head": width // 2,
        r"mamba_d_head": width,
        r"mamba_d_ssm": 2 * width,
        r"\w*(heads?|num_query_groups)": 2,
        r"\w*(hidden_size|hidden_dim|embed_dims?|embedding_size|embedding_dim|d_model|n_embd|emb_dim|d_embed)": width,
        r"dim|word_embed_proj_dim|projection_dim|output_dim|\w+_lora_rank|hidden_size_\w+|\w+_bottleneck_size": width,
        r"\w*(intermediate_size\w*|ffn_dim|d_ff|d_inner|mlp_dim|dim_feedforward|feedforward_dim|dff)": width,
        r"(\w+_)?(num_hidden_layers|num_layers|n_layers?|depth)|(num_)?(en|de)coder_layers|attn_layer_period": 2,
        r"(num|n|moe_num)_(local_|routed_)?experts": 4,
        r"num_experts_per_tok(en)?|moe_topk|moe_k|top_k_experts": 2,
        r"n_group|topk_group|first_k_dense_replace|num_dense_layers|\w*n_groups|n_shared_experts|attn_layer_offset": 1,
        r"num_kv_shared_layers|num_nextn_predict_layers|pad_token_id": 0,
        r"\w*vocab_size\w*": 64,
        r"sliding_window|attention_chunk_size|local_attention": 4,
        r"image_size|img_size|crop_size": 32,
        r"patch_size|rotary_dim|mamba_d_state|mamba_chunk_size|num_queries": 8,
        r"num_frames|frames_per_clip": 4,
        r"max_source_positions": 32,
    }


@cache
def class_names():
    """Return the name of a model class for each type of config, that without a head if there is one."""
    tables = [table for name, table in vars(modeling_auto).items() if re.fullmatch(r"MODEL_FOR\w+_NAMES", name)]
    names = {}
    for table in (modeling_auto.MODEL_MAPPING_NAMES, *tables):
        for kind, name in table.items():
            names.setdefault(kind, name if isinstance(name, str) else name[0])
    return names


def tiny_fields(config, width):
    """Return the fields to give to a config's class for a tiny model."""
    given = config.to_dict()
    is_backbone = "stage_names" in given  # its layers are picked by number
    depth = None if is_backbone else given.get("num_hidden_layers", given.get("num_layers"))
    fields = {}
    for name, value in given.items():
        size = next((size for pattern, size in sizes(width).items() if re.fullmatch(pattern, name)), None)
        if name in config.sub_configs and value is not None:
            part = getattr(config, name)
            kept = value if "stage_names" in value else {"model_type": part.model_type}
            fields[name] = kept | tiny_fields(part, width)
        elif is_backbone and (name in ("num_hidden_layers", "num_layers") or ("depths" in given and size == width)):
            continue
        elif size is not None and (type(value) is int or (value is None and re.fullmatch(NEEDED, name))):
            fields[name] = size
        elif type(value) is int and re.search(r"token_(id|index)$", name):
            fields[name] = value if value < 20 else 44 + len(fields) % 20
        elif isinstance(value, list) and len(value) == depth:
            other = next((each for each in value if each != value[0]), value[0])
            fields[name] = [size, size] if size else [value[0], other]
    return fields


def configs(kind, **changes):
    """Yield the tiny configs that an architecture accepts, the narrowest first."""
    for width in WIDTHS:
        try:
            default = transformers.AutoConfig.for_model(kind)
            config = type(default)(**tiny_fields(default, width) | CHANGES.get(kind, {}) | changes)
        except Exception:
            continue
        yield config


def outline(make, config, attention):
    """Return a model without its numbers."""
    with torch.device("meta"):
        return make._from_config(deepcopy(config), attn_implementation=attention)


def build(make, config, attention):
    """Return a model whose every weight matters: as they start, scores are nearly equal and some gates are shut."""
    torch.manual_seed(0)
    model = make._from_config(deepcopy(config), attn_implementation=attention, dtype=torch.float32).eval()
    with torch.no_grad():
        for weight in model.parameters():
            if weight.is_floating_point() and weight.numel():
                spread = weight[0].numel() ** -0.5 if weight.dim() > 1 else 0.2
                weight.add_(torch.randn_like(weight), alpha=spread)
    return model


def is_tiny(model):
    return sum(tensor.numel() for tensor in (*model.parameters(), *model.buffers())) <= MOST_NUMBERS


def inputs_of(model, padding):
    """Yield the inputs that a model may take, the fullest first."""
    taken = inspect.signature(model.forward).parameters
    present = torch.tensor([PADDINGS[padding], PADDINGS["none"]])
    text = {"input_ids": TOKENS, "attention_mask": present}
    decoder = {"decoder_input_ids": TOKENS[:, :7], "decoder_attention_mask": present[:, :7]}
    others = list(signals(getattr(model.config, "vision_config", None) or model.config))
    for inputs in (*(text | other for other in others), text, *others):
        if inputs.keys() <= taken.keys():
            yield inputs | {name: value for name, value in decoder.items() if name in taken}


def signals(config):
    """Yield images, videos and sounds in the layouts that models take."""

    def field(name, default):
        value = getattr(config, name, None)
        return value if type(value) is int else default

    random = torch.Generator().manual_seed(0)
    size = min(field("image_size", 64), 224)
    image = torch.randn(2, field("num_channels", 3), size, size, generator=random)
    video = torch.stack([image.roll(frame, -1) for frame in range(field("num_frames", 2))], 1)
    patches = torch.randn(32, 3 * field("temporal_patch_size", 1) * field("patch_size", 8) ** 2, generator=random)
    grid = torch.tensor([[1, 4, 4], [1, 4, 4]])
    yield {"pixel_values": patches, "grid_thw": grid}
    yield {"hidden_states": patches, "grid_thw": grid}
    yield {"pixel_values": image}
    yield {"pixel_values": video}
    yield {"pixel_values_videos": video}
    yield {"input_values": torch.randn(2, 2000, generator=random)}
    spectrum = torch.randn(2, 64, field("num_mel_bins", 80), generator=random)
    yield {"input_features": spectrum}
    yield {"input_features": spectrum.mT}
