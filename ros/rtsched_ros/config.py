"""The bridge's file: from YAML to routes that are known to fit their message types."""

from __future__ import annotations

import importlib
import re
from dataclasses import dataclass
from typing import Any

import yaml

from .paths import Field, Path, names_field

MAX_BYTES = 1 << 20
MAX_ROUTES = 16
_ROS_NAME = re.compile(r"(~/|/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


class Flaw(Exception):
    """Something wrong with the file, and its line."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


@dataclass
class SetpointRoute:
    topic: str
    type: Any
    setpoint: str
    fields: list[tuple[Path, Field]]
    names: list[str]


@dataclass
class OutputRoute:
    topic: str
    type: Any
    output: str
    fields: list[tuple[Path, Field]]
    constants: list[tuple[Path, Any]]
    interval_ns: int


@dataclass
class AlarmRoute:
    service: str
    alarm: str
    data: str | None


@dataclass
class Config:
    node: str
    socket: str | None
    setpoints: list[SetpointRoute]
    outputs: list[OutputRoute]
    alarms: list[AlarmRoute]


class _Map(dict[str, Any]):
    """A map that knows the line of each key."""

    line = 1
    lines: dict[str, int]

    def flaw(self, key: str, cause: str) -> Flaw:
        return Flaw(self.lines.get(key, self.line), cause)

    def allow(self, *keys: str) -> _Map:
        for key in self.keys() - set(keys):
            raise self.flaw(key, f"unknown key {key!r}; use one of: {', '.join(keys)}")
        return self

    def text(self, key: str, example: str) -> str:
        if not isinstance(self.get(key), str) or not self[key]:
            raise self.flaw(key, f"{key} needs a text, as in \"{key}: {example}\"")
        return str(self[key])

    def optional(self, key: str, example: str) -> str | None:
        return self.text(key, example) if key in self else None

    def ros_name(self, key: str) -> str:
        if not _ROS_NAME.fullmatch(name := self.text(key, "/cmd_vel")):
            raise self.flaw(key, f"{name!r} is not a ROS name; use letters, digits, _ and /")
        return name

    def map(self, key: str, example: str) -> _Map:
        if not isinstance(found := self.get(key), _Map) or not found:
            raise self.flaw(key, f"{key} needs a map, as in \"{key}: {example}\"")
        return found

    def routes(self, key: str) -> list[_Map]:
        items = self.get(key) or []
        if not isinstance(items, list) or not all(isinstance(item, _Map) for item in items):
            raise self.flaw(key, f'{key} needs a list of maps; start each with "- "')
        if len(items) > MAX_ROUTES:
            raise self.flaw(key, f"there are more than {MAX_ROUTES} {key}; split them among bridges")
        return items

    def path(self, key: str, message_type: Any, text: str) -> Path:
        try:
            return Path(message_type, text)
        except ValueError as error:
            raise self.flaw(key, str(error)) from None

    def pair(self, key: str, message_type: Any, path_text: str, field_text: str) -> tuple[Path, Field]:
        path = self.path(key, message_type, path_text)
        try:
            field = Field(field_text)
        except ValueError as error:
            raise self.flaw(key, str(error)) from None
        if path.is_list and field.item is not None:
            raise self.flaw(key, f"{path.text} is an array and {field.text} is one item; name an item such as {path.text}[0]")
        return path, field


class _Null(str):
    """What YAML reads as no value. As a constant it is the text that was written."""

    def __bool__(self) -> bool:
        return False


class _Loader(yaml.SafeLoader):
    def construct_map(self, node: yaml.MappingNode) -> _Map:
        keys = [str(key.value) for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if keys.index(keys[place]) < place:
                raise Flaw(key.start_mark.line + 1, f"key {keys[place]!r} appears twice; remove one")
        self.flatten_mapping(node)
        # A key stays as it is written, though YAML would read `y` or `on` as true.
        found = _Map((str(key.value), self.construct_object(value, deep=True)) for key, value in node.value)
        found.line = node.start_mark.line + 1
        found.lines = {str(key.value): key.start_mark.line + 1 for key, _ in node.value}
        return found


_Loader.add_constructor("tag:yaml.org,2002:map", _Loader.construct_map)
_Loader.add_constructor("tag:yaml.org,2002:null", lambda _, node: _Null(node.value))
# A value stays as it is written too, until the type of its field is known.
for _tag in "bool", "int", "float", "timestamp", "value":
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: str(node.value))


def parse(text: bytes) -> Config:
    if len(text) > MAX_BYTES:
        raise Flaw(1, f"the file is larger than {MAX_BYTES >> 20} MiB; check that it is the bridge's")
    try:
        root = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        raise Flaw(mark.line + 1 if mark else 1, f"not valid YAML: {getattr(error, 'problem', error)}") from None
    if not isinstance(root, _Map) or not any(root.get(key) for key in ("setpoints", "outputs", "alarms")):
        raise Flaw(1, "there is nothing to bridge; give setpoints, outputs or alarms")
    root.allow("node", "socket", "setpoints", "outputs", "alarms")
    node = root.optional("node", "rover") or "rtsched"
    if not re.fullmatch(r"[A-Za-z_]\w*", node, re.ASCII):
        raise root.flaw("node", f"{node!r} cannot name a node; use letters, digits and _")
    _check_names(root)
    return Config(
        node,
        root.optional("socket", "/run/rtsched/rtsched.sock"),
        [_setpoint(each) for each in root.routes("setpoints")],
        [_output(each) for each in root.routes("outputs")],
        [_alarm(each) for each in root.routes("alarms")],
    )


def _check_names(root: _Map) -> None:
    types: dict[str, Any] = {}
    for route in root.routes("setpoints") + root.routes("outputs"):
        topic, message = route.ros_name("topic"), _message_type(route)
        if (first := types.setdefault(topic.lstrip("/"), message)) is not message:
            raise route.flaw("type", f"{topic} is already a {first.__name__}; give this route another topic")
    services = set()
    for route in root.routes("alarms"):
        if (service := route.ros_name("service")).lstrip("/") in services:
            raise route.flaw("service", f"{service} appears twice; give each alarm a service of its own")
        services.add(service.lstrip("/"))


def _message_type(route: _Map) -> Any:
    name = route.text("type", "geometry_msgs/msg/Twist")
    if not (match := re.fullmatch(r"([a-z]\w*)(?:/msg)?/([A-Z]\w*)", name, re.ASCII)):
        raise route.flaw("type", f"{name!r} is not a type such as geometry_msgs/msg/Twist")
    try:
        return getattr(importlib.import_module(f"{match[1]}.msg"), match[2])
    except (ImportError, AttributeError):
        raise route.flaw("type", f"there is no message {name}; source the workspace that has it") from None


def _setpoint(route: _Map) -> SetpointRoute:
    message = _message_type(route.allow("topic", "type", "setpoint", "fields", "names"))
    fields = route.map("fields", "{speed: linear.x}")
    pairs = [fields.pair(field, message, fields.text(field, "linear.x"), field) for field in fields]
    return SetpointRoute(route.ros_name("topic"), message, route.text("setpoint", "target"), pairs, _names(route, message))


def _names(route: _Map, message: Any) -> list[str]:
    if "names" not in route:
        return []
    names = route["names"]
    if not isinstance(names, list) or not names or not all(isinstance(name, str) and name for name in names):
        raise route.flaw("names", 'names needs a list of joints, as in "names: [base, shoulder, elbow]"')
    if len(set(names)) < len(names):
        raise route.flaw("names", "a name appears twice; remove one")
    if names_field(message()) is None:
        raise route.flaw("names", f"a {message.__name__} does not name its items; remove names")
    return names


def _output(route: _Map) -> OutputRoute:
    message = _message_type(route.allow("topic", "type", "output", "fields", "constants", "rate"))
    fields = route.map("fields", "{linear.x: speed}")
    paths = [fields.pair(path, message, path, fields.text(path, "speed")) for path in fields]
    constants = []
    for text, value in (given := route.map("constants", "{header.frame_id: odom}") if "constants" in route else _Map()).items():
        path = given.path(text, message, text)
        try:
            constants.append((path, path.parse(value)))
            path.write(message(), constants[-1][1])
        except (AssertionError, OverflowError, TypeError, ValueError) as error:
            raise given.flaw(text, f"the constant does not fit: {error}") from None
    return OutputRoute(route.ros_name("topic"), message, route.text("output", "odometry"), paths, constants, _interval(route))


def _interval(route: _Map) -> int:
    if "rate" not in route:
        return 0
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(k?)hz", str(route["rate"]).lower())
    if not match or not float(match[1]):
        raise route.flaw("rate", f"{route['rate']!r} is not a rate; write a number and Hz, such as 50Hz")
    return round(1e9 / float(match[1]) / (1000 if match[2] else 1))


def _alarm(route: _Map) -> AlarmRoute:
    route.allow("service", "alarm", "data")
    return AlarmRoute(route.ros_name("service"), route.text("alarm", "stop"), route.optional("data", "'1'"))
