"""Print the seconds that `GLMM()` takes on each (X, y, effects, folds) pickled on stdin.

It uses only the released interface, so that it runs against any checkout on the path.
"""

import pickle
import sys
import time
import warnings

import cvc_torch as cvc


def main():
    warnings.simplefilter("ignore")
    for X, y, described, folds in pickle.load(sys.stdin.buffer):
        effects = [getattr(cvc, kind)(**arguments) for kind, arguments in described]
        start = time.perf_counter()
        cvc.cross_validate(cvc.GLMM(), X, y, effects=effects, cv=folds, progress=False)
        print(time.perf_counter() - start)


if __name__ == "__main__":
    main()
