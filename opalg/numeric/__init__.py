"""From expressions to numbers. `import opalg` leaves this out, and so does not wait for numpy."""

from .cluster import Cluster, lattices, plain_name
from .codegen import PREAMBLE, TABLE_HELPERS, Array, Function, scalar_module, table_text
from .contraction import subscripts, view
from .precision import check_digits, evaluate
from .source import Module, comment, quoted
from .sparse import FockSpace, count_modes, listed_modes, modes_of, range_labels, to_sparse, written_out
from .values import Given, Parameters, Position, Sizes, Slot, Values, by_name, check_memory
