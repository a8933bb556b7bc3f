"""The result of `Inputs.fit` and the reader of its tables, for the packages that import them."""

from jaxuq._inputs.inference.table import read_columns as read_columns
from jaxuq._inputs.inputs import FittedInputs as FittedInputs
