"""Tiny models that download nothing."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn.functional import scaled_dot_product_attention as fused

import torch_conrap as tc
from tests.support import assert_near, needs_recent

transformers = pytest.importorskip("transformers")
RECENT = needs_recent("transformers", "5.27")  # in older ones some models keep their own softmax, and are refused

SIZES = {"vocab_size": 50, "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4}
GROUPED = {**SIZES, "num_key_value_heads": 2, "head_dim": 4, "initializer_range": 0.5, "pad_token_id": 0}
CONFIGS = {
    "llama": GROUPED,
    "mistral": {**GROUPED, "sliding_window": 3},
    "gpt2": {"vocab_size": 50, "n_embd": 16, "n_layer": 2, "n_head": 2, "initializer_range": 0.5, "pad_token_id": 0},
    "bert": {**SIZES, "initializer_range": 0.5},
}
TOKENS = torch.tensor([[0, 0, 7, 8, 9, 4], [3, 5, 7, 11, 13, 17]])
PRESENT = (TOKENS > 0).long()


@pytest.fixture(autouse=True)
def _registered():
    tc.register_attention()
    tc.register_attention("softmax_again", alpha=1)


def model_of(kind, attention, settings=None):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **(settings or CONFIGS[kind]))
    make = transformers.AutoModelForMaskedLM if kind == "bert" else transformers.AutoModelForCausalLM
    return make.from_config(config, attn_implementation=attention).eval()


@pytest.mark.parametrize("kind", CONFIGS)
def test_alpha_one_is_the_models_own_attention(kind):
    for mask in (PRESENT, torch.ones_like(PRESENT)):
        own, ours, sparse = (
            model_of(kind, name)(TOKENS, attention_mask=mask).logits for name in ("eager", "softmax_again", "entmax")
        )
        assert_near(ours, own, 1e-4)
        assert (sparse - own)[mask > 0].abs().max() > 0.01


@pytest.mark.parametrize("kind", ["llama", "mistral", "gpt2"])
def test_generation_needs_neither_the_cache_nor_the_padding(kind):
    model = model_of(kind, "entmax")

    def logits(tokens, mask, **options):
        settings = {"do_sample": False, "output_logits": True, "return_dict_in_generate": True, "eos_token_id": None}
        return torch.stack(
            model.generate(tokens, attention_mask=mask, max_new_tokens=5, **settings, **options).logits, 1
        )

    expected = logits(TOKENS, PRESENT, use_cache=False)
    assert_near(logits(TOKENS, PRESENT), expected, 1e-3)
    assert_near(logits(TOKENS, PRESENT, cache_implementation="static"), expected, 1e-3)
    assert_near(logits(TOKENS[:1, 2:], PRESENT[:1, 2:]), expected[:1], 1e-3)


@pytest.mark.parametrize("kind", ["llama", "mistral", "gpt2"])
def test_several_tokens_follow_on_a_cache(kind):
    model = model_of(kind, "entmax")
    cache = transformers.DynamicCache(config=model.config)
    parts = [model(tokens, past_key_values=cache).logits for tokens in TOKENS[1:].split([2, 3, 1], 1)]
    assert_near(torch.cat(parts, 1), model(TOKENS[1:]).logits, 1e-4)


@pytest.mark.parametrize("mask", [None, PRESENT])
@pytest.mark.parametrize("is_reentrant", [False, True])
def test_a_model_trains_under_checkpoints_and_shows_its_weights(mask, is_reentrant):
    plain, saving = model_of("gpt2", "entmax").train(), model_of("gpt2", "entmax").train()
    saving.gradient_checkpointing_enable({"use_reentrant": is_reentrant})
    for model in (plain, saving):
        torch.manual_seed(0)
        output = model(TOKENS, attention_mask=mask, labels=TOKENS, output_attentions=True, use_cache=False)
        output.loss.backward()
        assert_near(torch.stack(output.attentions).sum(-1), torch.ones(2, 2, 2, 6), 1e-5)
    for ours, own in zip(saving.parameters(), plain.parameters(), strict=True):
        assert own.grad.any()
        assert_near(ours.grad, own.grad, 1e-4)


@pytest.mark.parametrize("kind", ["gpt2", "opt", pytest.param("falcon", marks=RECENT)])
def test_a_config_can_ask_for_the_weights(kind):
    settings = {**CONFIGS.get(kind, SIZES), "output_attentions": True}
    own, ours = (model_of(kind, name, settings)(TOKENS).attentions for name in ("eager", "softmax_again"))
    assert_near(torch.stack(ours), torch.stack(own), 1e-5)


def test_a_config_that_asks_for_the_weights_is_saved_and_loaded(tmp_path):
    model = model_of("llama", "entmax")
    model.config.output_attentions = True
    model.save_pretrained(tmp_path)
    assert len(type(model).from_pretrained(tmp_path)(TOKENS).attentions) == 2
    with pytest.raises(ValueError, match="Please set it to 'eager'"):
        model_of("llama", "sdpa").config.output_attentions = True


def largest_allocation(function):
    with torch.profiler.profile(profile_memory=True) as profile, torch.no_grad():
        function()
    return max(event.self_cpu_memory_usage for event in profile.events())


@pytest.mark.parametrize("kind", ["llama", "bert"])
def test_nothing_has_the_square_of_the_length(kind):
    length = 4096
    model = model_of(kind, "entmax", {**CONFIGS[kind], "num_hidden_layers": 1, "max_position_embeddings": length})
    tokens = torch.randint(50, (1, length))
    assert largest_allocation(lambda: model(tokens, attention_mask=torch.ones_like(tokens))) < length**2


def test_a_model_may_change_its_causal_mask():
    def hide_the_first_key(layer, args, kwargs):
        kwargs["attention_mask"][..., 1:, 0] = -torch.inf

    models = [model_of("llama", name) for name in ("eager", "softmax_again")]
    untouched = models[0](TOKENS).logits
    for model in models:
        model.model.layers[0].register_forward_pre_hook(hide_the_first_key, with_kwargs=True)
    own, ours = (model(TOKENS).logits for model in models)
    assert_near(ours, own, 1e-4)
    assert (own - untouched).abs().max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["llama", "bert"])
@pytest.mark.parametrize("mask", [None, PRESENT])
def test_a_model_compiles_whole(kind, mask):
    model = model_of(kind, "entmax")
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    own, ours = (each(TOKENS, attention_mask=mask, output_attentions=True) for each in (model, compiled))
    assert_near(ours.logits, own.logits, 1e-4)
    assert_near(ours.attentions[1], own.attentions[1], 1e-4)


@pytest.mark.slow
def test_a_model_exports():
    model = model_of("bert", "entmax")
    exported = torch.export.export(model, (TOKENS, PRESENT)).module()
    assert_near(exported(TOKENS, PRESENT).logits, model(TOKENS, PRESENT).logits, 1e-4)


@pytest.mark.slow
def test_the_layers_of_a_model_compile_one_by_one():
    model = model_of("gpt2", "entmax")
    expected = model(TOKENS, use_cache=False).logits
    for layer in model.transformer.h:
        layer.compile(backend="aot_eager", fullgraph=True)
    assert_near(model(TOKENS, use_cache=False).logits, expected, 1e-4)


@pytest.mark.parametrize(
    ("kind", "more", "words"),
    [("gemma2", {}, "capped scores"), ("gpt_oss", {"num_local_experts": 2, "num_experts_per_tok": 1}, "sinks")],
)
def test_what_cannot_be_honoured_is_an_error(kind, more, words):
    with pytest.raises(ValueError, match=words):
        model_of(kind, "entmax", {**GROUPED, **more})(TOKENS)


def test_bad_registrations():
    with pytest.raises(ValueError, match="name must be a word without"):
        tc.register_attention("sdpa")
    with pytest.raises(tc.InvalidProblemError, match="alpha must be >= 1"):
        tc.register_attention(alpha=0.9)


def clip(attention, kind="clip"):
    torch.manual_seed(0)
    sizes = {**SIZES, "bos_token_id": 1, "eos_token_id": 2}
    parts = {"text_config": sizes, "vision_config": {**SIZES, "image_size": 8, "patch_size": 4}}
    config = transformers.AutoConfig.for_model(kind, **parts)
    return transformers.AutoModel.from_config(config, attn_implementation=attention).eval()


def names_in(model):
    return model.config.text_config._attn_implementation, model.config.vision_config._attn_implementation


def test_a_refused_switch_changes_nothing():
    model = clip("eager", "siglip")
    with pytest.raises(ValueError, match=r"vision_model.head.attention \(MultiheadAttention\) has a softmax"):
        model.set_attn_implementation("entmax")
    assert names_in(model) == ("eager", "eager")
    model.set_attn_implementation({"text_config": "entmax"})
    assert names_in(model) == ("entmax", "eager")


def test_a_switch_that_transformers_only_warns_of_is_refused():
    model = model_of("bloom", "eager", SIZES)
    with pytest.raises(ValueError, match=r"BloomAttention\) has a softmax of its own"):
        model.set_attn_implementation("entmax")
    assert model.config._attn_implementation == "eager"


class Mixer(nn.Module):
    def forward(self, x):
        return (x @ x.mT).softmax(-1) @ x


class MixerWithAModule(nn.Module):
    def __init__(self):
        super().__init__()
        self.normalise = nn.Softmax(-1)

    def forward(self, x):
        return torch.bmm(self.normalise(x @ x.mT), x)


class MixerWithAHelper(nn.Module):
    def mix(self, x):
        return fused(x, x, x)

    def forward(self, x):
        return self.mix(x)


class Pooler(nn.Module):
    def forward(self, x):
        return (x.softmax(1) * x).sum(1)


class Classifier(nn.Module):
    def forward(self, x):
        return (x @ x.mT).softmax(-1)


def with_head(make_head):
    class WithHead(transformers.LlamaModel):
        def __init__(self, config):
            super().__init__(config)
            self.head = make_head(config)

    return WithHead(transformers.LlamaConfig(**GROUPED, attn_implementation="entmax"))


@pytest.mark.parametrize(
    ("make_head", "words"),
    [
        (lambda config: Mixer(), "has a softmax of its own"),
        (lambda config: MixerWithAModule(), "has a softmax of its own"),
        (lambda config: MixerWithAHelper(), "has a softmax of its own"),
        (lambda config: Pooler(), "has a softmax of its own"),
        (lambda config: nn.TransformerEncoderLayer(16, 2, 16), "has a softmax of its own"),
        (lambda config: {"eager": Mixer}[config._attn_implementation](), "a table of its own"),
        (lambda config: transformers.BertModel(transformers.BertConfig(**SIZES)), "a config of its own"),
    ],
)
def test_a_subclass_with_other_attention_is_refused(make_head, words):
    with pytest.raises(ValueError, match=words):
        with_head(make_head)


def test_a_subclass_may_have_a_softmax_that_is_no_attention():
    assert with_head(lambda config: Classifier()).config._attn_implementation == "entmax"


def test_a_layer_without_a_mask_says_whether_it_is_causal():
    model = model_of("llama", "entmax")
    expected = model(TOKENS).logits
    for layer in model.model.layers:
        layer.register_forward_pre_hook(
            lambda _, args, given: (args, given | {"attention_mask": None}), with_kwargs=True
        )
    assert_near(model(TOKENS).logits, expected)


def test_other_models_keep_their_errors_and_their_files():
    class Broken(transformers.LlamaModel):
        def __init__(self, config):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        Broken(transformers.LlamaConfig())
    model = model_of("llama", "sdpa")
    model.set_attn_implementation("eager")
    assert "attn_implementation" not in model.config.to_json_string()
    assert b"torch_conrap" not in pickle.dumps(model)


@pytest.mark.parametrize("options", [{}, {"attn_implementation": None}, {"attn_implementation": "entmax"}])
def test_a_saved_model_loads_as_itself(options, tmp_path):
    model = model_of("llama", "entmax")
    model.save_pretrained(tmp_path)
    loaded = transformers.AutoModelForCausalLM.from_pretrained(tmp_path, **options)
    assert_near(loaded(TOKENS).logits, model(TOKENS).logits)


def test_each_part_of_a_saved_model_keeps_its_name(tmp_path):
    clip({"text_config": "entmax", "vision_config": "eager"}).save_pretrained(tmp_path)
    assert names_in(transformers.AutoModel.from_pretrained(tmp_path)) == ("entmax", "sdpa")
    assert transformers.CLIPTextModel.from_pretrained(tmp_path).config._attn_implementation == "entmax"


@RECENT
def test_a_model_that_is_switched_back_keeps_nothing_of_ours(tmp_path):
    model_of("falcon", "entmax", SIZES).save_pretrained(tmp_path)
    model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    model.set_attn_implementation("eager")
    model.save_pretrained(tmp_path)
    assert "entmax" not in (tmp_path / "config.json").read_text()
    assert b"torch_conrap" not in pickle.dumps(model)


@RECENT
def test_a_part_that_was_switched_alone_is_not_saved_as_softmax(tmp_path):
    model = transformers.T5Model(transformers.T5Config(vocab_size=50, d_model=16, d_ff=16, num_layers=1))
    model.encoder.set_attn_implementation("entmax")
    with pytest.raises(ValueError, match="Call set_attn_implementation on the whole T5Model"):
        model.save_pretrained(tmp_path)


@pytest.mark.parametrize("alpha", [1.25, torch.tensor([1.1, 1.3, 1.5, 2.0])])
def test_a_model_does_not_load_with_another_alpha(alpha, tmp_path):
    tc.register_attention(alpha=alpha)
    model = model_of("llama", "entmax")
    model.save_pretrained(tmp_path)
    pickled, expected = pickle.dumps(model), model(TOKENS).logits
    loads = [lambda: type(model).from_pretrained(tmp_path), lambda: pickle.loads(pickled)]
    for load in (*loads, lambda: copy.deepcopy(model)):
        assert_near(load()(TOKENS).logits, expected)
    tc.register_attention(alpha=2)
    for load in loads:
        with pytest.raises(ValueError, match=r"saved with entmax attention at alpha=.* registered with alpha=2"):
            load()
    assert type(model).from_pretrained(tmp_path, attn_implementation="eager").config._attn_implementation == "eager"


IN_A_NEW_PROCESS = """
import sys, pytest, torch, transformers

with pytest.raises(ValueError, match="entmax"):
    transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
model, tokens, expected = torch.load(sys.argv[1] + "/whole.pt", weights_only=False)  # this registers the name
for each in (model, transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])):
    torch.testing.assert_close(each(tokens).logits, expected)
"""


@pytest.mark.slow
def test_a_new_process_loads_a_model_only_once_it_knows_the_name(tmp_path):
    model = model_of("llama", "entmax")
    model.save_pretrained(tmp_path)
    torch.save((model, TOKENS, model(TOKENS).logits), tmp_path / "whole.pt")
    done = subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
