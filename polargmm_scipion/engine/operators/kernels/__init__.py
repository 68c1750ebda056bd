"""The hot loops, compiled by numba. They release the interpreter lock.

All compiled code is in this folder and uses nothing outside it, so that the folder's content
decides whether a cached compilation is still good.
"""
