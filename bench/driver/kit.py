"""Builds what the trials run into one directory, and takes that to the lab."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from . import scenes
from .collect import Results
from .peers import HAL_STOCK
from .rig import Settings

REPOSITORY = Path(__file__).resolve().parents[2]
ON_TWO_CPUS = ("socket", "trigger")


def build(kit: Path) -> None:
    # Apart, so that the programs are the very ones that anybody else builds.
    for targets in (["--bins"], ["--package", "rtsched-bench", "--examples"]):
        command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics", *targets]
        for message in map(json.loads, subprocess.check_output(command, cwd=REPOSITORY).splitlines()):
            if message.get("executable"):
                shutil.copy(message["executable"], kit)
    compiler = [os.environ.get("CC", "cc"), "-O2", "-Wall", "-Wextra", "-Isdk/include"]
    # With -z now, no job pays for binding a symbol.
    compiler += ["-fPIC", "-Wl,-z,now"]
    for source, product in (("task.c", "task.so"), ("hal.c", "bench.so"), ("command.c", "command")):
        kind = ["-shared"] if product.endswith(".so") else []
        command = [*compiler, *kind, "-o", str(kit / product), f"bench/bodies/{source}"]
        subprocess.check_call(command, cwd=REPOSITORY)
    shutil.copytree(REPOSITORY / "config", kit / "config")


def collect_in_lab(settings: Settings, kit: Path, kernel: str) -> Results:
    """The socket and triggers are measured on two CPUs. The rest needs only one, which is quicker to emulate."""
    shutil.copytree(
        Path(__file__).parent, kit / "driver", ignore=shutil.ignore_patterns("__pycache__")
    )
    on_one = settings._replace(measures=[it for it in settings.measures if it not in ON_TWO_CPUS])
    on_two = settings._replace(measures=[it for it in settings.measures if it in ON_TWO_CPUS], cpu=1)
    results, *more = [collect_in_guest(it, kit, kernel) for it in (on_one, on_two) if it.measures]
    for name in scenes.SCENES:
        if name in settings.measures:
            play(name, settings, kit, kernel, results)
    for other in more:
        results["samples"] |= other["samples"]
        results["absent"] |= other["absent"]
        results["failed"] |= other["failed"]
    return results


def play(name: str, settings: Settings, kit: Path, kernel: str, results: Results) -> None:
    """Each round of a scene is a run of the lab with another chance."""
    cpus, tests = scenes.SCENES[name]
    for chance in range(1, settings.rounds + 1):
        out = kit / f"{name}-{chance}"
        options = ["--kernel", kernel, "--cpus", str(cpus), "--chance", str(chance), "--out", str(out)]
        try:
            run_lab([*options, *(["--soak"] if settings.seconds >= 1 else []), *tests])
        except subprocess.CalledProcessError as error:
            results["failed"][name] = f"scripts/lab exited {error.returncode}"
            return
        for series, samples in scenes.read(out / "figures").items():
            results["samples"].setdefault(f"{name}.{series}", []).append(samples)


def run_lab(arguments: list[str]) -> None:
    command = [str(REPOSITORY / "scripts/lab"), *arguments]
    with subprocess.Popen(command, stdout=sys.stderr) as lab:
        try:
            if lab.wait():
                raise subprocess.CalledProcessError(lab.returncode, command)
        finally:
            # Unlike SIGKILL, this lets the lab stop its guest.
            lab.terminate()


def collect_in_guest(settings: Settings, kit: Path, kernel: str) -> Results:
    (kit / "settings.json").write_text(json.dumps(settings))
    programs = [shutil.which(program) for program in ("rt-app", "rtapi_app", "halcmd")]
    additions = [f"{kit}:/bench", *(f"{path}:/usr/bin/" for path in programs if path)]
    additions += [str(module) for module in HAL_STOCK if module.exists()]
    timeout = round(900 + 600 * settings.rounds * settings.seconds)
    command = ["--kernel", kernel, "--timeout", str(timeout)]
    command += ["--cpus", str(settings.cpu + 1), "--slow"]
    command += [word for addition in additions for word in ("--add", addition)]
    command += ["--out", str(kit / "out")]
    command += ["--run", "cd /bench && python3 -m driver.collect /bench /out/results.json"]
    run_lab(command)
    results: Results = json.loads((kit / "out/results.json").read_text())
    return results


def versions() -> dict[str, str]:
    """Of rtsched and the peers, as far as git and dpkg know them."""
    commands = {"rtsched": ["git", "-C", str(REPOSITORY), "describe", "--always", "--dirty"]}
    for package in ("rt-tests", "rt-app", "linuxcnc-uspace"):
        commands[package] = ["dpkg-query", "--show", "--showformat=${Version}", package]
    said = {
        name: subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
        for name, command in commands.items()
        if shutil.which(command[0])
    }
    return {name: version for name, version in said.items() if version}
