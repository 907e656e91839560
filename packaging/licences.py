"""Prints the package's copyright file: each crate in the programs, with its licence's text."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).resolve().parent.parent
NOTICE = re.compile("licen[cs]e|unlicense|copying|copyright|notice", re.IGNORECASE)
HEADING = """\
rtschedd and rtsched-ctl are built from the crates below, and from Rust's standard library, which is
under MIT OR Apache-2.0 (https://github.com/rust-lang/rust). Each crate is unchanged, and its source
is at the address given. The crates' licence texts and notices follow the list.
"""
MIT_ELSEWHERE = """\
Copyright {authors}. The crate has no licence file. It is under the MIT licence, whose
terms stand in this file for other crates. Its own notice is at {source}."""


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked"]
    return subprocess.check_output(command, cwd=REPOSITORY, encoding="utf-8")


def crates() -> list[dict[str, Any]]:
    """Others' crates that the programs use. The metadata alone would add those of the tests."""
    tree = cargo("tree", "--package", "rtsched", "--edges", "normal", "--prefix", "none")
    used = {tuple(line.split()[:2]) for line in tree.splitlines()}
    host = subprocess.check_output(["rustc", "--print", "host-tuple"], encoding="utf-8").strip()
    known = json.loads(cargo("metadata", "--format-version", "1", "--filter-platform", host))
    return [
        crate
        for crate in known["packages"]
        if crate["source"] and (crate["name"], f"v{crate['version']}") in used
    ]


def notices(crate: dict[str, Any]) -> list[str]:
    files = sorted(Path(crate["manifest_path"]).parent.iterdir())
    found = [file for file in files if file.is_file() and NOTICE.match(file.name)]
    if not found and crate["license"] == "MIT" and crate["repository"]:
        return [MIT_ELSEWHERE.format(authors=", ".join(crate["authors"]) or "its authors", source=crate["repository"])]
    if not found or not crate["license"]:
        sys.exit(f"licences: {crate['name']} names no licence or ships no text: use another crate")
    return [file.read_text(encoding="utf-8").strip("\n") for file in found]


def main() -> None:
    lines = [HEADING]
    users: dict[str, list[str]] = {}
    for crate in crates():
        name, version = crate["name"], crate["version"]
        source = f"https://crates.io/crates/{name}/{version}"
        lines.append(f"{name} {version}: {crate['license']}, {source}")
        for text in notices(crate):
            users.setdefault(text, []).append(f"{name} {version}")
    for text, names in users.items():
        lines += ["", "=" * 80, *(f"For {name}" for name in names), "", text]
    sys.stdout.buffer.write("\n".join([*lines, ""]).encode())


if __name__ == "__main__":
    main()
