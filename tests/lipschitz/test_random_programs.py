"""No program that is drawn from the supported operations can be made to exceed its proved bound."""

import collections
import re

import pytest
import torch
from helpers import script
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import torchfp as fp
from torchfp.lipschitz import rules, shapes

PROGRAMS = script("benchmarks/random_programs.py")


def test_every_rule_is_among_the_operations_drawn():
    words = set(re.findall(r"\w+", PROGRAMS["LINES"] + PROGRAMS["LAYERS"]))
    words |= {"getitem", "sorted_values", "centred"}  # as a[0], a.sort(…)[0] and a - a.mean()
    names = {*rules._FUNCTIONS, *(kind.__name__ for kind in rules._MODULES)}
    assert not names - words


def test_no_proved_bound_is_refuted():
    found = collections.defaultdict(list)
    for seed in range(10_000, 10_300):
        verdict, text = PROGRAMS["attempt"](seed)
        found[verdict].append(text)
    assert not found["refuted"]
    assert min(len(found["held"]), len(found["refused"])) > 75


@pytest.mark.parametrize("fault", ["slopes", "shapes"])
def test_the_search_finds_a_rule_that_was_made_wrong(fault, monkeypatch):
    if fault == "slopes":
        monkeypatch.setattr(rules, "_activation", lambda slope=1.0: rules.Effect(real_only=True))
    else:
        monkeypatch.setattr(shapes.ShapeCheck, "step", lambda *arguments: None)

    def refuted(seed):
        try:
            return PROGRAMS["attempt"](seed)[0] == "refuted"
        except RuntimeError:  # such as from an integer view, which the shape check refuses
            return False

    assert any(map(refuted, range(400)))


def test_counting_flops_is_allowed_and_any_other_global_hook_is_named():
    y = torch.rand(1, 1, 8, 8)
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        fp.operators.AveragedNetwork(fp.spectral_norm(nn.Linear(8, 8)))(y)
    assert counter.get_total_flops() >= 2 * 8**3
    doubling = nn.modules.module.register_module_forward_hook(lambda module, x, out: 2 * out)
    with doubling, pytest.raises(ValueError, match=r"^cannot bound a network while a global"):
        fp.load("averaged-gray")
