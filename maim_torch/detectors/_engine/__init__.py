"""The computation that all detectors share. Nothing here is public.

``kernels`` and ``matched_filter`` turn received signals into scores, and ``llrs`` turns scores into
LLRs. ``blocks`` joins the scores of the uses that share an anchor. These hold all the mathematics.
``dispatch`` picks the kernel for a call, and ``chunks`` runs it on a part of the uses at a time.
``fused`` and ``few_uses`` are faster ways from signals to LLRs, for the most common calls on a CPU.
"""
