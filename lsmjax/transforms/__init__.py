"""Links and response transformations, and how to undo them.

A name, a pair of functions or the left side of a formula comes in. A `Transform` goes out: one
forward function and one inverse, both of which JAX can differentiate. Read `transform.py` first.

Files:
    transform.py: `Transform`, and when its differences can be shown as ratios.
    steps.py: The invertible elementary functions that built-in transformations are composed of.
    named.py: Transformations by name, `make_tran`, and the reading of `link=` and `tran=`.
    detect.py: Recognising the transformation in a response such as `np.log(y + 5)`.
    arithmetic.py: The constants and operators that a formula may hold.
    bias.py: The second-order bias adjustment of a back-transformed mean.
    logistic.py: A logistic function that is quick when compiled.
"""
