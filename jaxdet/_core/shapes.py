"""Names for the shapes of the arrays that pass between modules.

A group is a set of like sensors: one group when all are equal, else one per sensor.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jaxtyping import Array, Bool, Float, Int, PyTree

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
ByGroup: TypeAlias = Float[Array, " groups"]
ByWord: TypeAlias = Float[Array, "words groups"]
ByEdge: TypeAlias = Float[Array, "edges groups"]
Channel: TypeAlias = Float[Array, "words words"]
Words: TypeAlias = Int[Array, " sensors"]
Rounds: TypeAlias = Int[Array, "rounds sensors"]
Mask: TypeAlias = Bool[Array, " sensors"]

if TYPE_CHECKING:
    State: TypeAlias = Any
    Real: TypeAlias = Any
    Data: TypeAlias = Any
else:
    State = PyTree  # what a detector or an attack carries from round to round
    Real = Array  # takes a number, a list or any library's array, and holds a JAX array
    Data = Array  # readings or reports: like `Real`, or a masked array or a data frame


class Counts(NamedTuple):
    """One round's word counts, as floats. Missing reports are in none of them.

    Attributes:
        words: `(K, groups)` counts of the ordinary sensors' words. Equal sensors are one group,
            and unequal ones a group each.
        sizes: `(groups,)` sums of `words`. Samplers know them beforehand, and pass constants so
            that a fixed decision level is worked out once and not for each trial.
        deviant: The number of reference reports that are not the top word.
        references: The number of reference reports.
    """

    words: ByWord
    sizes: ByGroup
    deviant: Scalar
    references: Scalar
