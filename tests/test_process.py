"""What importing and using the package does to a new process."""

import subprocess
import sys

SCRIPT = """
import os
import sys
import numpy as np
import torch
import cvc_torch as cvc

torch.set_num_threads(2)
X, y = np.random.default_rng(0).normal(size=(2, 60))
effects = cvc.Clusters(np.arange(60) // 3)
cvc.cross_validate, cvc.NetLearner, cvc.GPBoostLearner, cvc.nn, cvc.iid
print(sorted({"gpboost", "lightning", "matplotlib"} & set(sys.modules)), flush=True)
# The child, which fits nothing, is the reference.
if os.fork():
    os.wait()
    cvc.GLMM().fit(X, y, effects=effects, family="gaussian")
import gpboost
print(torch.get_num_threads(), gpboost.get_default_num_threads(), flush=True)
os._exit(0)
"""


def test_heavy_imports_wait_and_a_fit_leaves_the_threads_alone():
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    imported, idle, fitted = output.splitlines()
    assert imported == "[]"
    assert fitted.startswith("2 ")
    assert fitted == idle
