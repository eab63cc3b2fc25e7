"""What is installed, and whether the model runs on it."""

import importlib
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from streamsleep import __version__
from streamsleep.doctor.finding import Finding, Verdict
from streamsleep.errors import StreamsleepError

_NEEDED = ("numpy", "numba", "pylsl", "aiomqtt", "paho-mqtt", "aiohttp", "edfio", "wakepy")
_EXTRAS = {
    "bridge": ("pyserial", "bleak", "python-osc"),
    "brainflow": ("brainflow",),
    "formats": ("mne", "wfdb"),
    "sound": ("sounddevice", "soundfile"),
    "train": ("torch", "onnx"),
    "portable": ("onnx",),
    "fleet": ("distributed", "psycopg"),
}
# All of these install the one package `onnxruntime`, over each other.
_RUNTIMES = ("onnxruntime", "onnxruntime-gpu", "onnxruntime-directml", "onnxruntime-openvino", "onnxruntime-rocm")
_ACCELERATORS = {"CPUExecutionProvider": "cpu", "CUDAExecutionProvider": "cuda"}


def _installed(names: tuple[str, ...]) -> dict[str, str]:
    versions = {}
    for name in names:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def _listed(versions: dict[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def check_versions() -> Iterator[Finding]:
    system = f"{platform.system()} {platform.machine()}"
    yield Finding("streamsleep", Verdict.OK, f"{__version__} on Python {platform.python_version()}, {system}")
    present = _installed(_NEEDED)
    if missing := [name for name in _NEEDED if name not in present]:
        yield Finding("packages", Verdict.PROBLEM, f"missing: {', '.join(missing)}", "Install streamsleep again.")
    else:
        yield Finding("packages", Verdict.OK, _listed(present))
    extras = (
        f"{extra} ({_listed(found) if len(found := _installed(names)) == len(names) else 'not installed'})"
        for extra, names in _EXTRAS.items()
    )
    yield Finding("extras", Verdict.OK, ", ".join(extras))


def check_runtime(model: Path | None) -> Iterator[Finding]:
    # deploy/gpu holds the place of onnxruntime, and has no files.
    runtimes = {name: version for name, version in _installed(_RUNTIMES).items() if not version.endswith("+gpu")}
    reinstall = (
        f"Run `pip uninstall -y {' '.join(dict.fromkeys(['onnxruntime', *runtimes]))}`, then in streamsleep's source "
        'folder `pip install .`, or for CUDA `pip install . "./deploy/gpu[cuda]"`.'
    )
    if len(runtimes) > 1:
        yield Finding("onnxruntime", Verdict.PROBLEM, f"{_listed(runtimes)} overwrite each other's files", reinstall)
    try:
        providers = importlib.import_module("onnxruntime").get_available_providers()
    except (ImportError, AttributeError, OSError) as error:  # Removing one of two leaves an empty package.
        yield Finding("onnxruntime", Verdict.PROBLEM, f"it does not load: {error}", reinstall)
        return
    if len(runtimes) == 1:
        yield Finding("onnxruntime", Verdict.OK, _listed(runtimes))
    for provider, accelerator in _ACCELERATORS.items():
        if provider in providers:
            yield _try_model(model, accelerator)
        else:
            yield Finding(accelerator, Verdict.OK, "not in this build of ONNX Runtime, and not needed for one headband")


def _try_model(path: Path | None, accelerator: str) -> Finding:
    """A provider is listed whenever it was compiled in, so only running the model shows that it works."""
    try:
        from streamsleep.scoring.model import Model

        model = Model(path, accelerator)
    except ImportError as error:
        return Finding(accelerator, Verdict.PROBLEM, f"the scorer does not load: {error}", "Install streamsleep again.")
    except StreamsleepError as error:
        if accelerator == "cpu":
            return Finding(accelerator, Verdict.PROBLEM, str(error))
        return Finding(
            accelerator,
            Verdict.WARNING,
            f"listed, but the model does not run on it: {str(error).partition('. Run `')[0]}",
            "Check the driver with `nvidia-smi`, and install CUDA's libraries with "
            '`pip install "./deploy/gpu[cuda]"` in streamsleep\'s source folder. Until then the CPU is used.',
        )
    return Finding(accelerator, Verdict.OK, f"runs the model {model.name}")
