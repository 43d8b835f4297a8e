"""Running numerical code: in NumPy or compiled by JAX, in what precision, and in how much memory.

Functions of arrays come in, and their results go out. Nothing here knows any statistics. Each
formula in lsmjax is written once, against a namespace `xp` that is `numpy` or `jax.numpy`, and the
engine decides how it runs. Read `arrays.py` first, and then `dispatch.py`.

Writing one function for both NumPy and JAX:
    arrays.py: Array types, frozen dataclasses that are pytrees, and the choice of namespace.
    control_flow.py: Loops, branches and custom derivatives.
    operations.py: Array operations that the two libraries spell differently.
    lapack.py: Factoring and solving many matrices at once.
    eigen.py: Eigenvalues that do not depend on the parameters' units.
    derivatives.py: Jacobians and slopes.
    host_calls.py: Calling NumPy or SciPy from a JAX function.

Deciding how it runs:
    dispatch.py: Whether a job is compiled.
    backend.py: Not starting JAX's backend without need, and not using it after a fork.
    interpreter.py: Evaluating a JAX function's trace in NumPy, without compiling it.
    primitives.py: The NumPy form of each JAX primitive, for the interpreter.
    padding.py: Padding arrays to a few shapes, so that compilations are shared.
    constants.py: A bounded cache of quadrature points and other constants.
    precision.py: Float64 and float32 scopes.
    devices.py: Sharding arrays over devices.
    inputs.py: The batch axes, precision and sharding of a caller's own arrays.

Dividing long work:
    blocks.py: Blocks that fit the memory budget.
    chunks.py: Smaller chunks that fit the CPU's cache.
    batches.py: One function over a batch of fits, a block at a time.
    threads.py: Sharing NumPy's work among threads.
    progress.py: The progress bar.

Used by every folder:
    options.py: `lsm.options`, and the size limits.
    errors.py: The errors, the warning, and the wording of common messages.
    files.py: Writing a file so that a failure leaves the old one whole.
    counterparts.py: What R and SAS call things, with lsmjax's answer to each.
    spelling.py: Which valid name a slip of the fingers stands for.
    signatures.py: A public function's parameters, against which its calls are checked.
    this_thread.py: Silencing warnings, or overriding a global setting, in one thread alone.
    replaceable.py: Cheap modified copies of frozen dataclasses.
"""
