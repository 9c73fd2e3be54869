"""DnCNN as a peer in time: 17 layers of 64 channels, whose random weights cost what trained ones do.

It runs under ONNX Runtime, in an environment of its own. This file is also the script that runs there.
"""

import contextlib
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

NAME = "DnCNN (ONNX Runtime)"


@contextlib.contextmanager
def dncnn(side):
    """Yield a function that runs the network once on an image of this side, and returns its peak MB."""
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder) / "bin" / "python"
        subprocess.run([python, "-m", "pip", "install", "-q", "onnx", "onnxruntime"], check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([python, "-I", __file__, str(side)], **pipes) as server:

            def run():
                print(file=server.stdin, flush=True)
                return float(server.stdout.readline())

            yield run


def serve(side):
    import numpy as np
    import onnxruntime
    from onnx import TensorProto, helper, numpy_helper

    rng, widths, nodes, weights = np.random.default_rng(0), [1, *[64] * 16, 1], [], []
    for k in range(17):  # Batch normalisation is folded into the weights, as in deployment.
        filters = rng.normal(0, (2 / 9 / widths[k]) ** 0.5, (widths[k + 1], widths[k], 3, 3))
        for name, values in (f"w{k}", filters), (f"b{k}", np.zeros(len(filters))):
            weights.append(numpy_helper.from_array(values.astype(np.float32), name))
        nodes.append(helper.make_node("Conv", [f"x{k}", f"w{k}", f"b{k}"], [f"c{k}"], pads=[1] * 4))
        last = "Sub", ["x0", f"c{k}"]
        nodes.append(helper.make_node(*(last if k == 16 else ("Relu", [f"c{k}"])), [f"x{k + 1}"]))
    shape = 1, 1, side, side
    ends = ([helper.make_tensor_value_info(n, TensorProto.FLOAT, shape)] for n in ("x0", "x17"))
    graph = helper.make_graph(nodes, "DnCNN", *ends, weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 2
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Others take turns.
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    for _ in sys.stdin:
        session.run(None, {"x0": rng.random(shape, np.float32)})
        kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        print(int(kilobytes) * 1024 / 1e6, flush=True)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
