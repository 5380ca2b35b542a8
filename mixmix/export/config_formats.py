"""Export to trainers that take a mixture from a config file or the command line."""

from __future__ import annotations

import hashlib
import json
import re
import shlex

from mixmix.errors import warn
from mixmix.export.snippets import Blend, Quoted, yaml_snippet, yaml_text

_LEVANTER_BLOCK = 2048
_LONG_EPOCH = "An epoch repeats datasets until the last has been gone through, so set max_steps."
_URL = re.compile(r"[a-zA-Z][\w+.-]+:/")  # dbfs:/ has one slash, and C:/ is no URL


def megatron(blend: Blend) -> str:
    for entry in blend.entries:
        if " " in entry.place or not entry.place.isprintable() or entry.place.startswith("-"):
            raise entry.refusal("Megatron splits its paths at white space and reads - as a flag")
    pairs = (f"{entry.number} {shlex.quote(entry.place)}" for entry in blend.entries)
    return f"--data-path {' '.join(pairs)}"


def megatron_bridge(blend: Blend) -> str:
    _check_for_omegaconf(blend)
    words = [Quoted(word) for entry in blend.entries for word in (entry.number, entry.place)]
    return yaml_snippet({"dataset": {"data_path": words}}, blend.meaning)


def gpt_neox(blend: Blend) -> str:
    """Write a GPT-NeoX config in braces, usable as a whole file or by pasting its inner lines."""
    settings = {
        "train_data_paths": yaml_text([Quoted(one.place) for one in blend.entries], flow=True),
        "train_data_weights": f"[{', '.join(entry.number for entry in blend.entries)}]",
        "weight_by_num_documents": "false",  # it would override the weights
    }
    lines = (f'  "{key}": {value},' for key, value in settings.items())
    return "\n".join([f"# {blend.meaning}", "{", *lines, "}"])


def levanter(blend: Blend) -> str:
    return yaml_snippet({"data": {"train_weights": _levanter_weights(blend)}}, blend.meaning)


def levanter_phases(blends: dict[int, Blend]) -> str:
    stages = [[step, _levanter_weights(blend)] for step, blend in blends.items()]
    note = "Each first step × the batch size must be a multiple of data.mixture_block_size."
    return yaml_snippet({"data": {"train_weights": stages}}, blends[0].meaning, note)


def _levanter_weights(blend: Blend) -> dict[Quoted, float]:
    lost = [entry.domain for entry in blend.entries if 0 < entry.share < 1 / _LEVANTER_BLOCK]
    if lost:
        warn(
            f"Levanter rounds weights down to multiples of 1/{_LEVANTER_BLOCK} and would never "
            f"draw from {', '.join(lost)}. Raise its data.mixture_block_size."
        )
    return {Quoted(entry.place): entry.share for entry in blend.entries}


def nanotron(blend: Blend) -> str:
    return yaml_snippet(_nanotron_data(blend), blend.meaning)


def nanotron_phases(blends: dict[int, Blend]) -> str:
    stages = [
        {"name": f"phase {number}", "start_training_step": step + 1, "data": _nanotron_data(blend)}
        for number, (step, blend) in enumerate(blends.items(), 1)
    ]
    return yaml_snippet({"data_stages": stages}, blends[0].meaning)


def _nanotron_data(blend: Blend) -> dict[str, object]:
    dataset = {
        "dataset_folder": [Quoted(entry.place) for entry in blend.entries],
        "dataset_weights": [entry.share for entry in blend.entries],
    }
    return {"dataset": dataset}


def olmo_core(blend: Blend) -> str:
    sources = [
        {
            "source_name": Quoted(entry.domain),
            "target_ratio": entry.share,
            "paths": [Quoted(entry.place)],
            "max_repetition_ratio": entry.max_passes,  # by default it refuses to repeat a domain
        }
        for entry in blend.entries
    ]
    return yaml_snippet({"sources": sources}, blend.meaning)


def doremi(blend: Blend) -> str:
    # DoReMi numbers its domains in alphabetical order.
    weights = dict(sorted((entry.place, entry.share) for entry in blend.entries))
    return json.dumps({"train_domain_weights": weights, "eval_domain_weights": weights}, indent=2)


def mosaic(blend: Blend) -> str:
    _check_for_omegaconf(blend)
    streams = {}
    for entry in blend.entries:
        places = {"local": Quoted(entry.place)}
        if _URL.match(entry.place):  # without its own cache folder, a second launch on a node fails
            cache = f"/tmp/streaming/{hashlib.sha256(entry.place.encode()).hexdigest()[:12]}"
            places = {"remote": Quoted(entry.place), "local": Quoted(cache)}
        streams[Quoted(entry.domain)] = {**places, "proportion": entry.share}
    return yaml_snippet({"streams": streams}, blend.meaning)


def llama_factory(blend: Blend) -> str:
    _check_for_omegaconf(blend)
    for entry in blend.entries:
        if "," in entry.place or entry.place != entry.place.strip():
            raise entry.refusal("LLaMA-Factory splits its names at commas, and trims them")
    settings = {
        "dataset": Quoted(",".join(entry.place for entry in blend.entries)),
        "mix_strategy": "interleave_over",  # other modes stop at, or drop, the smallest domain
        "interleave_probs": Quoted(",".join(entry.number for entry in blend.entries)),
        "val_size": 0,
    }
    validation = (
        "val_size would split the repeated rows, and leak. Validate on eval_dataset, which must",
        f"list {len(blend.entries)} name(s). Set eval_on_each_dataset, or they are mixed too.",
    )
    return yaml_snippet(settings, blend.meaning, _LONG_EPOCH, *validation)


def ms_swift(blend: Blend) -> str:
    for entry in blend.entries:
        if entry.place.startswith("-") or entry.place != entry.place.strip():
            raise entry.refusal("ms-swift trims its names, and reads - as a flag")
        if entry.path is None and re.search("[#:]", entry.domain):
            raise entry.refusal("ms-swift reads # as a number of rows, and : as a subset")
    settings = {
        "dataset": [Quoted(entry.place) for entry in blend.entries],
        "interleave_prob": [entry.share for entry in blend.entries],
        "stopping_strategy": "all_exhausted",  # or it stops when the smallest domain runs out
    }
    return yaml_snippet(settings, blend.meaning, _LONG_EPOCH)


def _check_for_omegaconf(blend: Blend) -> None:
    for entry in blend.entries:
        if "${" in entry.place:
            raise entry.refusal("OmegaConf, which parses the config, reads ${ as a variable")
