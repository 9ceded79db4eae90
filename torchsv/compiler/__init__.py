"""Runs a loop over time as one call of compiled code, whatever torch operations its body is made of.

    tape       One real step is recorded: the operations that depend on the state, the time or random draws.
    graphs     The tape is split. What depends on the time alone, and the noise, are made for many steps at once.
    inductor   The rest becomes the body of a C++ loop, through torch's own compiler, and is kept on disk.
    unrolling  A small body is repeated, so that the loop turns less often.
    gradients  A second loop runs the body's derivative backwards in time.
    programs   Feeds the compiled code, a chunk of steps at a time.
    capture    On a GPU the tape becomes a CUDA graph instead, and nothing is compiled.

`loop.compiled_scan` is the way in. `function.CompiledFunction` does the same for a function that has no loop.

Every loop records afresh, which takes about a millisecond. Whatever does not change from step to step, such as the
parameters and the data, is an input to the compiled code. So it can neither go stale nor cause a new compilation.
Only this package drives torch's compiler, for which it needs some of torch's private interfaces.
"""
