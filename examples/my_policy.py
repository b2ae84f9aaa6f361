"""A selector and an allocator of your own. docs/policies.md says how to name them in a scenario."""

import numpy as np


def choose(problem, channels):
    """Users stronger than the median render from two originals; the rest get the view that they asked for."""
    strength = channels.mean(axis=(0, 2))  # channels: (draws, users, subcarriers) reported gains
    return [
        sorted({np.floor(view), np.ceil(view)}) if gain > np.median(strength) else [view]
        for view, gain in zip(problem.requests, strength, strict=True)
    ]


def assign(problem):
    """Views take turns to pick their best free subcarrier. viewcast then loads bits and power."""
    snr = np.array([(problem.gains / problem.noise_w)[list(group)].min(axis=0) for group in problem.groups])
    view = np.full(snr.shape[1], -1)
    for turn in range(len(view)):
        view[np.argmax(np.where(view < 0, snr[turn % len(snr)], -1))] = turn % len(snr)
    return view
