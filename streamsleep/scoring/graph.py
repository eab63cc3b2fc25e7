"""One ONNX graph on the chosen accelerator."""

import logging

import numpy as np
import onnxruntime

from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

CPU, CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"


class Graph:
    """A session with one output. `accelerator` ends up as "cpu" or "cuda": where it really runs."""

    def __init__(self, graph: bytes, accelerator: str) -> None:
        if accelerator not in ("auto", "cpu", "cuda"):
            raise StreamsleepError(f'there is no accelerator "{accelerator}". Choose auto, cpu or cuda.')
        onnxruntime.disable_telemetry_events()
        session = None if accelerator == "cpu" else _cuda_session(graph, required=accelerator == "cuda")
        self.accelerator = "cpu" if session is None else "cuda"
        self._session = session or _session(graph, [CPU])
        self._outputs = [self._session.get_outputs()[0].name]
        self._inputs = {node.name for node in self._session.get_inputs()}

    def run(self, **inputs: np.ndarray) -> np.ndarray:
        # An exporter drops an input that the network never reads.
        inputs = {name: array for name, array in inputs.items() if name in self._inputs}
        if self.accelerator == "cpu":
            return self._session.run(self._outputs, inputs)[0]
        # Bound, so that each batch crosses to the device once and the result comes back once.
        binding = self._session.io_binding()
        for name, array in inputs.items():
            binding.bind_cpu_input(name, array)
        binding.bind_output(self._outputs[0])
        self._session.run_with_iobinding(binding)
        return binding.copy_outputs_to_cpu()[0]


def _session(graph: bytes, providers: list[str]) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    # The graphs are too small to gain from threads, whose spinning would cost a bedside machine its battery.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(graph, options, providers=providers, enable_fallback=0)


def _cuda_session(graph: bytes, *, required: bool) -> onnxruntime.InferenceSession | None:
    if CUDA not in onnxruntime.get_available_providers():
        if required:
            raise StreamsleepError(
                "cuda was asked for, but ONNX Runtime offers no GPU here. "
                "Install onnxruntime-gpu in place of onnxruntime, or use --accelerator cpu."
            )
        return None
    try:
        session = _session(graph, [CUDA, CPU])
        if CUDA in session.get_providers():
            return session
        cause = "its libraries or a GPU are missing"
    except Exception as error:  # ONNX Runtime's errors share no base class.
        cause = " ".join(str(error).split())[:200]
    if required:
        raise StreamsleepError(f"CUDA failed to load: {cause}. Run `streamsleep doctor`, or use --accelerator cpu.")
    log.warning("CUDA is listed but failed to load (%s); using the CPU", cause)
    return None
