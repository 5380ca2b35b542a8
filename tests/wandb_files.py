"""Read the files that the real W&B client writes in offline mode."""

import json
import struct
from types import SimpleNamespace

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER, WHOLE, LAST = 32768, 7, 1, 4


def records(path):
    """Yield the records of a .wandb file, which is a LevelDB log of protocol buffers."""
    content, place, pending = path.read_bytes(), HEADER, b""
    while place + HEADER <= len(content):
        if BLOCK - place % BLOCK < HEADER:
            place += BLOCK - place % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, place)
        pending += content[place + HEADER : place + HEADER + length]
        place += HEADER + length
        if kind in (WHOLE, LAST):
            yield Record.FromString(pending)
            pending = b""


def read_offline_run(path):
    run = SimpleNamespace(history=[], axes={}, artifacts={})
    for record in records(path):
        if record.HasField("run"):
            run.run_id, run.config = record.run.run_id, _values(record.run.config.update)
        elif record.HasField("history"):
            run.history.append(_values(record.history.item))
        elif record.HasField("metric"):
            run.axes[record.metric.glob_name or record.metric.name] = record.metric.step_metric
        elif record.HasField("artifact"):
            files = [entry.path for entry in record.artifact.manifest.contents]
            run.artifacts[record.artifact.type] = files
    return run


def _values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}
