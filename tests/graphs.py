"""Helpers for comparing compiled code with eager code."""

import torch


def one_graph(function, **options):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, **{"backend": "aot_eager"} | options)


def seeded(function, *arguments):
    torch.manual_seed(1)
    return function(*arguments)
