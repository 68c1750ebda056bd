"""The hot loops, compiled by numba. They release the interpreter lock.

All compiled code is in this folder and uses nothing outside it, so that the folder's content
decides whether a cached compilation is still good.

To write or debug a kernel, read the guides at the top of `compiler.py` and `simd.py`.
"""
