"""One ONNX graph on the chosen accelerator."""

import contextlib
import io
import logging
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

CPU, CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
INSTALL_FOR_GPU = (
    "In streamsleep's source folder, run `pip uninstall -y onnxruntime onnxruntime-gpu` "
    'and then `pip install . "./deploy/gpu[cuda]"`'
)

_FATAL_ONLY = 4
# TensorFloat-32 would make labels differ from the CPU's, and an exhaustive search runs anew for every size of batch.
_CUDA_OPTIONS = {"use_tf32": "0", "cudnn_conv_algo_search": "HEURISTIC"}


class Graph:
    """A session of ONNX Runtime. `accelerator` ends up as "cpu" or "cuda": where it really runs."""

    def __init__(self, graph: bytes, accelerator: str) -> None:
        if accelerator not in ("auto", "cpu", "cuda"):
            raise StreamsleepError(f'there is no accelerator "{accelerator}". Choose auto, cpu or cuda.')
        onnxruntime.disable_telemetry_events()
        onnxruntime.set_default_logger_severity(_FATAL_ONLY)
        session = None if accelerator == "cpu" else _cuda_session(graph, required=accelerator == "cuda")
        self.accelerator = "cpu" if session is None else "cuda"
        self._session = session or _session(graph, [CPU])
        self._outputs = [node.name for node in self._session.get_outputs()]
        self._inputs = {node.name for node in self._session.get_inputs()}

    def run(self, **inputs: np.ndarray) -> np.ndarray:
        """The first output."""
        return self.run_all(**inputs)[0]

    def run_all(self, **inputs: np.ndarray) -> list[np.ndarray]:
        # An exporter drops an input that the network never reads.
        inputs = {name: array for name, array in inputs.items() if name in self._inputs}
        if self.accelerator == "cpu":
            return self._session.run(self._outputs, inputs)
        # Bound, so that each batch crosses to the device once and the result comes back once.
        binding = self._session.io_binding()
        for name, array in inputs.items():
            binding.bind_cpu_input(name, array)
        for name in self._outputs:
            binding.bind_output(name)
        self._session.run_with_iobinding(binding)
        return binding.copy_outputs_to_cpu()


def _session(graph: bytes, providers: list[Any]) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    # The graphs are too small to gain from threads, whose spinning would cost a bedside machine its battery.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _FATAL_ONLY
    return onnxruntime.InferenceSession(graph, options, providers=providers, enable_fallback=0)


def _cuda_session(graph: bytes, *, required: bool) -> onnxruntime.InferenceSession | None:
    if CUDA in onnxruntime.get_available_providers():
        try:
            _load_cuda_libraries()
            session = _session(graph, [(CUDA, _CUDA_OPTIONS), CPU])
            if CUDA in session.get_providers():
                return session
            cause = "its libraries or a GPU are missing"
        except Exception as error:  # ONNX Runtime's errors share no base class.
            cause = " ".join(str(error).split())[:200]
        problem, remedy = f"CUDA failed to load: {cause}", "Run `streamsleep doctor`"
    elif any(Path(onnxruntime.__file__).parent.glob("capi/*providers_cuda*")):
        problem, remedy = "the CPU build of ONNX Runtime has been installed over onnxruntime-gpu", INSTALL_FOR_GPU
    elif required:
        problem, remedy = "cuda was asked for, but ONNX Runtime offers no GPU here", INSTALL_FOR_GPU
    else:
        return None
    if required:
        raise StreamsleepError(f"{problem}. {remedy}, or use --accelerator cpu.")
    log.warning("%s; using the CPU. %s.", problem, remedy)
    return None


@cache
def _load_cuda_libraries() -> None:
    """Those that pip installs lie on no search path. Missing ones would be listed on stdout, among the labels."""
    with contextlib.redirect_stdout(io.StringIO()):
        onnxruntime.preload_dlls()
