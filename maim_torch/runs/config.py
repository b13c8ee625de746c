"""Reads and writes configurations as text: the names of schemes, presets and ``config.yaml``.

A run saves its settings as ``config.yaml``, and that file repeats the run when given as a preset.
"""

import re
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import yaml

from maim_torch import __version__
from maim_torch._utils.files import CONFIG_FILE, check_version
from maim_torch._utils.options import Options, plain
from maim_torch.io.options import GivenChannels
from maim_torch.runs.tables import CutFile

FORMAT_VERSION = 1
RECORDS = "command", "versions", "inputs", "from_file", "first_run"  # the keys that are no settings
# A file that is cut between two lines is still valid YAML, so its first line announces its last.
_END = "\n# end of the settings\n"
_ANNOUNCEMENT = "  # a whole file ends with a comment"
# Earlier releases wrote no such comments. The last setting of their files is among these.
_LATE_KEYS = {
    "benchmark": {"num_nodes", "target_ber"},
    "train": {"logger", "held_out"},
    "design": {"effort"},
}
_RUN_FILES = "progress.jsonl", "results.csv", "resume.ckpt", "candidates.csv"
_FILE_KEYS = ("channels", "checkpoint")
_Config = TypeVar("_Config", bound=Options)

_NAME = re.compile(r"(?P<selector>.+?)(?P<placement>\+continuous)?(?:/(?P<last>\w+))?", re.DOTALL)


class SchemeName(NamedTuple):
    """The parts of ``SELECTOR[+refine][+continuous][+precode][/robust]``.

    A name may also be ``scheme1[/DETECTOR]``, and either may end in ``/err_var``.
    """

    selector: str  # as ``make_selector`` takes it, or Scheme 1, a baseline or an import path
    placement: str = "port"  # or "continuous"
    is_robust: bool = False  # designed for the simulated position error
    detector: str = "ml"
    uses_err_var: bool = False  # the detector is told the error variance of the pilots' estimates
    precodes: bool = False  # each anchor gets a weight

    @property
    def start(self) -> str:
        """The selector that comes before any search."""
        return self.selector.removesuffix("+refine")

    @property
    def is_import_path(self) -> bool:
        return ":" in self.selector or "." in self.selector


def parse_scheme(name: str) -> SchemeName:
    """Split a scheme's name. Whoever builds a part checks that it exists.

    Example:
        >>> tuple(parse_scheme("learned+continuous/robust"))
        ('learned', 'continuous', True, 'ml', False, False)
    """
    rest, precodes = re.subn(r"(?<=.)\+precode(?=/|$)", "", name, count=1)
    parts = _NAME.fullmatch(rest.removesuffix("/err_var"))
    is_misplaced = parts and re.search(r"\+continuous|\+precode\b", parts["selector"])
    is_misplaced = is_misplaced or re.search(r"/(robust|err_var)\+precode", name)
    if parts is None or is_misplaced or "/err_var" in parts[0]:
        raise ValueError(
            "a scheme's name must read SELECTOR[+refine][+continuous][+precode][/robust]"
            f"[/err_var], got {name!r}"
        )
    is_robust = parts["last"] == "robust"
    detector = parts["last"] if parts["last"] and not is_robust else "ml"
    if detector != "ml" and parts["selector"] != "scheme1":
        raise ValueError(f"only /robust and /err_var may follow {parts['selector']}, got {name!r}")
    placement = "continuous" if parts["placement"] else "port"
    flags = parts[0] != rest, bool(precodes)
    return SchemeName(parts["selector"], placement, is_robust, detector, *flags)


class _Loader(yaml.SafeLoader):
    """Safe YAML in which 1e-5 is a number; PyYAML's own rule wants a decimal point."""


class _Dumper(yaml.SafeDumper):
    """Knows the same rule, so that it quotes a name such as "1e5"."""

    def choose_scalar_style(self) -> str:
        # In single quotes, PyYAML would turn a Unicode line break into a space.
        text = str(getattr(self.event, "value", ""))
        return str(super().choose_scalar_style()) if text.isprintable() else '"'


yaml.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"),
    list("-+0123456789"),
    _Loader,
    _Dumper,
)


def parse_yaml(text: str | bytes, origin: object) -> Any:
    """Parse ``text`` once, so that what is quoted stays text. ``origin`` names it in an error."""
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{origin} is not valid YAML: {' '.join(str(error).split())}") from None


def _check_not_cut(path: Path, content: bytes) -> None:
    """Refuse a configuration that a run wrote, if its end is missing."""
    text = content.decode(errors="replace").replace("\r\n", "\n")
    if _END.rstrip() in text:
        return
    if _ANNOUNCEMENT in text:
        raise CutFile(
            path, "Restore it from a copy. If you shortened it, delete its first line's comment"
        )
    if path.name == CONFIG_FILE and any(path.with_name(name).exists() for name in _RUN_FILES):
        entries = dict(re.findall(r"^(\w+): *(.*)", text, re.MULTILINE))
        late = _LATE_KEYS.get(entries.get("command", ""))
        if late is None or not late <= entries.keys():
            raise CutFile(path, "Restore it from a copy")
        if not text.endswith("\n") or text.rstrip().endswith(":"):
            raise CutFile(path, "Restore it from a copy, or end its last line")


def read_config(path: Path) -> dict[str, Any]:
    """Read a preset or a saved configuration. A file that it names is looked for beside it."""
    _check_not_cut(path, content := path.read_bytes())
    values = parse_yaml(content, path)
    if not isinstance(values, dict | None):
        raise ValueError(f"{path} must hold 'key: value' lines, got {type(values).__name__}")
    values = {str(key).replace("-", "_"): value for key, value in (values or {}).items()}
    check_version(values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)

    def beside(name: str) -> str:
        is_there = (
            path.parent / name
        ).exists() or name == GivenChannels.FILE  # never another run's
        return str(path.parent / name) if is_there else name

    return _map_files(values, beside)


def config_from(kind: type[_Config], values: Mapping[str, Any], path: Path) -> _Config:
    """Rebuild the configuration that a run saved at ``path``, from the ``values`` read there."""
    settings = {key: value for key, value in values.items() if key not in RECORDS}
    if unknown := settings.keys() - kind.__dataclass_fields__.keys():
        raise ValueError(f"{path} has the unknown key {min(unknown)!r}; upgrade maim-torch")
    try:
        return kind(**settings)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is not as a run wrote it: {error}") from None


def without_files(values: Mapping[str, Any]) -> dict[str, Any]:
    """Blank the names of files in ``values``, since a run identifies files by their contents."""
    return _map_files(values, lambda _: None)


def _map_files(values: Mapping[str, Any], change: Callable[[str], str | None]) -> dict[str, Any]:
    """Apply ``change`` to each name of a file in ``values``, also within the single schemes."""

    def changed(entries: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
        names = {key: entries[key] for key in keys if isinstance(entries.get(key), str)}
        return {**entries} | {key: change(name) for key, name in names.items() if name}

    def scheme(entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        entry = changed(entry, ("checkpoint",))
        is_built_in = not parse_scheme(str(entry.get("selector", entry.get("name")))).is_import_path
        if is_built_in and isinstance(entry.get("options"), dict):
            entry["options"] = changed(entry["options"], ("checkpoint",))
        return entry

    result = changed(values, _FILE_KEYS)
    if isinstance(result.get("schemes"), list):
        result["schemes"] = [scheme(entry) for entry in result["schemes"]]
    return result


def stored_values(config: Options) -> dict[str, Any]:
    """Return the values of ``config`` as plain data that YAML can hold."""
    return {key: storable(value) for key, value in config.values().items()}


def config_text(command: str, config: Options, **records: Mapping[str, object]) -> str:
    """Return the YAML that repeats ``config`` from any working folder.

    It names the versions that wrote it. Further ``records`` follow the settings, such as
    ``inputs``: the fingerprints of the files and the code that the run depends on.
    """

    def absolute(name: str) -> str:  # what is no file names a shipped checkpoint
        return str(Path(name).resolve()) if Path(name).exists() else name

    values = _map_files(stored_values(config), absolute)
    if keeps_channels(config):
        values["channels"] = GivenChannels.FILE  # beside this file, wherever the folder moves
    # Nobody asked for these defaults. A file may have its own, and independent ports need none.
    if values.get("channels") or values.get("iid_ports"):
        values = {name: value for name, value in values.items() if name not in config.defaulted}
    versions = {"maim-torch": __version__, "torch": metadata.version("torch")}
    header = {"format_version": FORMAT_VERSION, "command": command, "versions": versions}
    document = header | values | {key: dict(each) for key, each in records.items() if each}
    text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    return text.replace("\n", f"{_ANNOUNCEMENT}\n", 1).removesuffix("\n") + _END


def keeps_channels(config: Options) -> bool:
    """Tell whether the run's folder holds its channels, since they first came from memory."""
    return Path(str(config.values().get("channels"))).name == GivenChannels.FILE


def storable(value: Any) -> Any:
    """Return ``value`` as data that YAML can hold, with an import path for any code."""
    value = str(value) if isinstance(value, GivenChannels) else plain(value)
    if isinstance(value, list):
        return [storable(item) for item in value]
    if isinstance(value, dict):
        return {plain(key): storable(item) for key, item in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    if callable(value):
        named = value if hasattr(value, "__qualname__") else type(value)
        return f"{named.__module__}:{named.__qualname__}"
    raise ValueError(
        f"a saved run's settings must be numbers, text, lists or dicts, got {type(value).__name__}"
    )
