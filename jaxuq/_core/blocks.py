"""Mapping a kernel over many points in blocks, so that memory does not grow with their number."""

import contextvars
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxuq._core.arrays import AnyArray, is_traced, namespace
from jaxuq._core.devices import n_devices, over_devices

Kernel = Callable[[Any, jax.Array], Any]
"""A module-level function of a pytree and points `(n, d)`, returning arrays `(n, ...)`."""

CHUNK_POINTS = 2**13
"""The points sent to the device at a time, which bounds the memory of one call."""

MAX_CHUNK_BLOCKS = 64
"""The most blocks in one chunk, so that a kernel with small blocks also gets small chunks."""

MAX_BLOCK_POINTS = 4096
"""The most points in one block on a CPU, however little memory each needs."""

ACCELERATOR_FACTOR = 256
"""How many times larger a block is on a GPU or TPU. It has not been tuned."""

SMALL_BATCH, SMALL_CHUNK = 2048, 256
"""A batch of up to `SMALL_BATCH` points is padded to chunks of `SMALL_CHUNK`, not to full ones."""

LARGE_LEAF = 2**14
"""A parameter array with more entries is put on the device once, instead of once per chunk."""

MAX_THREADS = 8
"""The most threads that share the chunks, each of which holds its own working memory."""


def block_size(floats_per_point: int, *, budget: int = 2**16, smallest: int = 1) -> int:
    """A power of two of points whose working set is about `budget` floats.

    On a CPU the default keeps a block in cache. Accelerators get larger blocks.
    """
    scale = 1 if jax.default_backend() == "cpu" else ACCELERATOR_FACTOR
    points = min(max(budget // max(floats_per_point, 1), smallest), MAX_BLOCK_POINTS) * scale
    return 1 << (points.bit_length() - 1)


def pad_rows(x: AnyArray, rows: int) -> AnyArray:
    """`x` with its last row repeated, which keeps the padding inside the kernel's domain."""
    if rows == len(x):
        return x
    xp = namespace(x)
    x = xp.asarray(x)  # Inside `jit`, indexing a known JAX array would trace it.
    return xp.concatenate([x, xp.broadcast_to(x[-1], (rows - len(x), *x.shape[1:]))])


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _map_blocks(
    kernel: Kernel, block: int, devices: int, structure: Any, leaves: list[Any], x: jax.Array
) -> Any:
    params, n = structure.unflatten(leaves), len(x)
    if devices == 1 or n < 2:
        return _in_blocks(kernel, block, params, x)
    padded = pad_rows(x, -(-n // devices) * devices)
    out = over_devices(functools.partial(_in_blocks, kernel, block), params, padded)
    return jax.tree.map(lambda y: y[:n], out)


def _in_blocks(kernel: Kernel, block: int, params: Any, x: jax.Array) -> Any:
    n = len(x)
    if n <= block:
        return kernel(params, x)
    n_blocks = -(-n // block)
    size = -(-n // n_blocks)
    blocks = pad_rows(x, n_blocks * size).reshape(n_blocks, size, *x.shape[1:])
    # Recomputing a block in reverse mode keeps the memory of a gradient bounded too.
    out = jax.lax.map(jax.checkpoint(lambda rows: kernel(params, rows), prevent_cse=False), blocks)
    return jax.tree.map(lambda y: y.reshape(n_blocks * size, *y.shape[2:])[:n], out)


def map_points(
    kernel: Kernel, params: Any, x: AnyArray, block: int, *, ours: bool = True, spread: bool = False
) -> Any:
    """`kernel(params, x)` for points `(..., d)`, computed `block` points at a time.

    `ours` says that the kernel is jaxuq's own. Known points are then padded to one of a few sizes,
    so that a new number of points rarely compiles, and are shared among threads. A user's model may
    be too costly to pad, and may call code that is not thread-safe. With `spread`, all devices
    share the points, and so every host must make the call.
    """
    leaves, structure = jax.tree.flatten(params)
    devices = n_devices(leaves) if spread else 1
    run = functools.partial(_map_blocks, kernel, block, devices, structure)
    rows = None
    if not (is_traced(leaves, x) or 0 in x.shape):
        chunk = min(max(CHUNK_POINTS, block), MAX_CHUNK_BLOCKS * block) * devices
        rows = _in_chunks(run, leaves, np.asarray(x).reshape(-1, x.shape[-1]), chunk, ours)
    known = rows is not None
    rows = rows if known else run(leaves, x.reshape(-1, x.shape[-1]))
    out = jax.tree.map(lambda y: y.reshape(x.shape[:-1] + y.shape[1:]), rows)
    return jax.device_put(out) if known else out


def _in_chunks(run: Any, leaves: list[Any], x: np.ndarray, chunk: int, ours: bool) -> Any:
    """The outputs as NumPy arrays, or None inside an enclosing `jit`, which traces everything."""
    n = len(x)
    if ours:
        size = 1 if n == 1 else min(SMALL_CHUNK, chunk) if n <= SMALL_BATCH else chunk
    else:
        size = -(-n // -(-n // chunk))
    if n > size:
        leaves = [jax.device_put(a) if np.size(a) > LARGE_LEAF else a for a in leaves]
    first = run(leaves, pad_rows(x[:size], size))
    if is_traced(first):
        return None
    buffers = jax.tree.map(lambda y: np.empty((n, *y.shape[1:]), y.dtype), first)

    def fill(start: int) -> None:
        out = run(leaves, pad_rows(x[start : start + size], size)) if start else first
        for buffer, y in zip(*map(jax.tree.leaves, (buffers, out)), strict=True):
            buffer[start : start + size] = np.asarray(y)[: n - start]

    starts = range(0, n, size)
    in_threads(fill, starts, n_threads() if ours and n > 2 * chunk else 1)
    return buffers


def n_threads() -> int:
    """The number of threads among which to share blocks.

    A block is too small for XLA to split, so on a CPU only threads can use the other cores.
    Several devices must be given their work in one order, so they get one thread.
    """
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return min(os.cpu_count() or 1, MAX_THREADS) if alone else 1


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], count: int) -> list[Any]:
    """Apply `function` to each item on `count` threads, each in a copy of the caller's context."""
    if count == 1:
        return list(map(function, items))
    x64, context = jax.config.read("jax_enable_x64"), contextvars.copy_context()

    def call(item: Any) -> Any:
        with jax.enable_x64(x64):  # JAX's settings are per thread.
            return context.copy().run(function, item)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(call, items))
