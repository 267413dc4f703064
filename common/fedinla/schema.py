"""The JSON Schema of the study file, for editors. `python -m fedinla.schema` prints what study.schema.json holds.

`Study` describes a study as it travels. A file may also name paths, use dotted keys and give numbers as labels.
"""

import json
from typing import Any

from fedinla.effects import MODELS
from fedinla.families import SPELLINGS
from fedinla.study import Study

Schema = dict[str, Any]

_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_LABELS = {"type": "array", "items": {"type": ["string", "number", "boolean"]}, "minItems": 1}
_PRIOR = {"type": "string", "pattern": r"^\s*\w+\s*\(.*\)\s*$", "examples": ["normal(0, 10)", "pc(1, 0.01)"]}


def study_schema() -> Schema:
    schema = _without_nulls(Study.model_json_schema())
    keys, definitions = schema["properties"], schema["$defs"]
    effect = definitions["EffectSpec"]["properties"]
    keys["family"]["enum"] = definitions["Variant"]["properties"]["family"]["enum"] = list(SPELLINGS)
    keys["factors"]["additionalProperties"] = effect["levels"] = _LABELS
    definitions["ColumnSpec"]["properties"]["values"] |= _LABELS
    priors = {"$ref": "#/$defs/Priors"}
    keys["priors"]["additionalProperties"] = priors
    definitions["Priors"] = {"anyOf": [_PRIOR, {"type": "object", "additionalProperties": priors}]}
    effect["model"]["enum"] = list(MODELS)
    maps = (_table(**{key: _TEXT}, id=_TEXT, snap=_NUMBER, layer=_TEXT) for key in ("map", "geojson"))
    effect["graph"] = {
        "description": "A .graph file, or a map's polygons with the property that labels them.",
        "anyOf": [_TEXT, *maps, effect["graph"]],
    }
    box = {"type": "array", "items": _NUMBER, "minItems": 4, "maxItems": 4}
    regions: list[dict[str, Schema]] = [{"box": box}, {"boundary": _TEXT, "layer": _TEXT}]
    built = (_table(**region, max_edge=_NUMBER, margin=_NUMBER) for region in regions)
    effect["mesh"] = {
        "description": "Two CSV files, or a box or boundary to build a mesh over.",
        "anyOf": [_table(vertices=_TEXT, triangles=_TEXT), *built, effect["mesh"]],
    }
    heading: Schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "fedinla study"}
    heading |= {"anyOf": [{"required": ["formula", "family"]}, {"required": ["describe"]}]}
    return heading | schema | {"description": "A model and its priors."}


def _table(**keys: Schema) -> Schema:
    required = [key for key in keys if key not in ("margin", "snap", "layer")]
    return {"type": "object", "properties": keys, "required": required, "additionalProperties": False}


def _without_nulls(node: Any) -> Any:
    """TOML has no null, and an optional key is just left out. The titles only repeat the keys."""
    if isinstance(node, list):
        return [_without_nulls(each) for each in node]
    if not isinstance(node, dict):
        return node
    kept = {
        key: _without_nulls(value)
        for key, value in node.items()
        if value is not None and not (key == "title" and isinstance(value, str))
    }
    if choices := [choice for choice in kept.pop("anyOf", ()) if choice != {"type": "null"}]:
        kept |= choices[0] if len(choices) == 1 else {"anyOf": choices}
    return kept


if __name__ == "__main__":
    print(json.dumps(study_schema(), indent=2))
