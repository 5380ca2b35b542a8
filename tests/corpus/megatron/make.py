"""Write the Megatron fixtures in this folder. This needs megatron-core; the tests do not."""

import json
from pathlib import Path

import numpy as np
import torch

if __name__ == "__main__":
    from megatron.core.datasets.indexed_dataset import IndexedDatasetBuilder

    here = Path(__file__).parent
    texts = [f"Document {n:02}. Its second sentence is naïve." for n in range(20)]
    (here / "text.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    for name, dtype, cuts in (("documents", np.uint16, []), ("sentences", np.int32, [12])):
        builder = IndexedDatasetBuilder(str(here / f"{name}.bin"), dtype=dtype)
        for text in texts:
            for sequence in torch.tensor([*text.encode(), 256]).tensor_split(cuts):
                builder.add_item(sequence)
            builder.end_document()
        builder.finalize(str(here / f"{name}.idx"))
