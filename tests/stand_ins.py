"""Lower the library's limits, so that small problems stand in for large ones. Only this knows their names."""

from torchl1l2.analysis import policy as analysis
from torchl1l2.core import sensing, system
from torchl1l2.recovery import policy


def never_form_operators(monkeypatch):
    monkeypatch.setattr(sensing, "SMALL_OPERATOR", 0)


def use_chunks_of(monkeypatch, entries):
    monkeypatch.setattr(system, "_CHUNK_ENTRIES", entries)


def shorten_message_passing(monkeypatch, blocks):
    monkeypatch.setitem(
        vars(policy.DEFAULT_POLICY), "tuning", policy.Policy.tuning._replace(blocks=blocks, block=2)
    )


def set_thresholds(monkeypatch, *, of_shapes=False, **values):
    target = (analysis if of_shapes else policy).DEFAULT_POLICY
    for name, value in values.items():
        assert hasattr(target, name)
        monkeypatch.setitem(vars(target), name, value)
