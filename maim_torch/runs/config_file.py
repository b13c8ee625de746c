"""Configurations as YAML: presets, and the ``config.yaml`` that repeats a run."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from maim_torch.runs.files import check_version
from maim_torch.runs.options import Options, plain

FORMAT_VERSION = 1
FILE_KEYS = ("channels", "checkpoint")


class _Loader(yaml.SafeLoader):
    """Safe YAML in which 1e-5 is a number; PyYAML's own rule wants a decimal point."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_config(path: Path) -> dict[str, Any]:
    """A preset or a saved configuration, with files beside it resolved."""
    try:
        values = yaml.load(path.read_bytes(), _Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict | None):
        raise ValueError(f"{path} must hold 'key: value' lines, got {type(values).__name__}")
    values = {str(key).replace("-", "_"): value for key, value in (values or {}).items()}
    check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    for key in FILE_KEYS:
        if isinstance(values.get(key), str) and (path.parent / values[key]).exists():
            values[key] = str(path.parent / values[key])
    return values


def stored_values(config: Options) -> dict[str, Any]:
    """The values of ``config`` as YAML holds them."""
    return {key: _storable(value) for key, value in config.values().items()}


def config_text(command: str, config: Options, inputs: Mapping[str, str] | None = None) -> str:
    """The YAML that repeats ``config``, from any working folder."""
    values = stored_values(config)
    for key in FILE_KEYS:
        if values.get(key):
            values[key] = str(Path(values[key]).resolve())
    header = {"format_version": FORMAT_VERSION, "command": command}
    document = header | values | ({"inputs": dict(inputs)} if inputs else {})
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True)


def _storable(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, list):
        return [_storable(item) for item in value]
    if isinstance(value, dict):
        return {plain(key): _storable(item) for key, item in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    if callable(value):
        named = value if hasattr(value, "__qualname__") else type(value)
        return f"{named.__module__}:{named.__qualname__}"
    raise ValueError(
        f"a saved run's settings must be numbers, text, lists or dicts, got {type(value).__name__}"
    )
