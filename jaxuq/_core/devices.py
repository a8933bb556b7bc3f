"""Spreading the rows of a batch over all the devices, on every host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxuq._core.arrays import is_traced


def _is_placed(array: Any) -> bool:
    if not isinstance(array, jax.Array) or is_traced(array) or not array.committed:
        return False
    return not array.is_fully_replicated or len(array.sharding.device_set) < jax.device_count()


def n_devices(arrays: list[Any]) -> int:
    """The number of devices to use: all, unless the caller has chosen a default device, has set a
    mesh, or has placed one of these arrays."""
    chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    chosen = chosen or (jax.device_count() > 1 and any(map(_is_placed, arrays)))
    return 1 if chosen or jax.sharding.get_abstract_mesh().axis_names else jax.device_count()


def over_devices(function: Callable[[Any, jax.Array], Any], params: Any, x: jax.Array) -> Any:
    """Compute `function(params, x)`, with each device taking an equal share of the rows.

    Every device gets the whole result, so what follows runs as it would on one.
    """
    mesh = Mesh(np.array(jax.devices()), ("points",), axis_types=(AxisType.Auto,))
    whole, split = PartitionSpec(), PartitionSpec("points")
    shares = jax.shard_map(
        function, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.lax.with_sharding_constraint(shares(params, x), NamedSharding(mesh, whole))
