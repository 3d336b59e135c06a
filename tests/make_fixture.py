"""Stores this release's objects and their outputs: python tests/make_fixture.py.

If the release has iterates that tests/real_sizes.py does not pin yet, add them there and run it.
"""

import functools

import stored
import torch
from cases import CASES
from test_persistence import FIXTURES, LAYERS

import torchpd


def state_dicts():
    torch.manual_seed(0)
    found = {}
    with torch.no_grad():
        for name, make in LAYERS.items():
            layer, v = make(), torch.randn(2, 12, dtype=torch.float64)
            for tensor in layer.state_dict().values():
                tensor += 0.02 * torch.randn_like(tensor)
            found[name] = {
                "state_dict": layer.state_dict(),
                "input": v,
                "output": CASES[name].call(layer, v),
            }
    return found


def trained(module, arguments):
    """An `Unrolled` after training, its state dict, and its output and gradient."""
    torch.manual_seed(0)
    batch = arguments(torch.randn(16, 12, dtype=torch.float64))
    torchpd.fit_schedule(module, [batch], updates=20)
    found = stored.with_gradient(functools.partial(stored.call_unrolled, module, arguments))
    return module, module.state_dict(), *found


def objects():
    v = stored.stored_input()
    return {
        "layers": {
            key: (layer, *stored.with_gradient(functools.partial(CASES[key[0]].call, layer)))
            for key, layer in stored.layers().items()
        },
        "stated": {
            name: (pair, *stored.with_gradient(functools.partial(stored.call_stated, *pair)))
            for name, pair in stored.stated().items()
        },
        "unrolled": {name: trained(*pair) for name, pair in stored.unrolled().items()},
        "parts": {name: (part, stored.output_of(part, v)) for name, part in stored.parts().items()},
        "solutions": {name: case.solve(v) for name, case in CASES.items()},
        "others": (torchpd.Status.INFEASIBLE, torchpd.SolveError("failed")),
        "programs": {name: stored.with_gradient(net) for name, net in stored.programs().items()},
        "torch": str(torch.__version__),
    }


folder = FIXTURES / torchpd.__version__
folder.mkdir()  # a release's fixtures are never made twice
if not (path := FIXTURES / f"{torchpd.__version__}.pt").exists():
    torch.save(state_dicts(), path)
torch.save(objects(), folder / "objects.pt")
for name, net in stored.programs().items():
    program = torch.export.export(net, (stored.stored_input(),))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it names this machine's folders
    torch.export.save(program, folder / f"{name}.pt2")
