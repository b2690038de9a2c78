"""Every size at which the work takes another path. None changes a result; the tests move each to prove it.

Read them as `switches.NAME`, at the time of use.
"""

CONDENSE_FROM = 1_000
"""Unknowns, from which those inside regular cells are eliminated before assembly."""

SHARE_FROM = 300
"""Condensed cells with one element matrix, from which it pays to leave them unassembled."""

FEW_MODELS = 4
"""Different element matrices, up to which one product applies all of them to all cells."""

ITERATE_FROM = 30_000
"""Unknowns. Below this a factorisation is as fast as the multilevel method."""

ITERATE_BELOW_BAND = 0.6
"""Share of the interface cells and their neighbours in the unknowns. Above it, few ranks may as well factorise all."""

FACTORISE_BAND_ON_RANKS = 2
"""Those few."""

FACTORISE_AFTER = 3
"""Solves with one matrix, after which a factorisation pays for itself."""

PATIENCE = 40
"""Likewise, iterations of one solve. A nearly incompressible solid would take hundreds."""

FACTORISE_UP_TO = 1_500_000
"""Unknowns, above which it does not."""

COARSEST_GRID = 3_000
"""Cells, down to which a regular grid is coarsened."""

FACTORISE_COARSEST_UP_TO = 20_000
"""Unknowns of the coarsest space. A larger one gets algebraic multigrid."""

REFINE_ABOVE_CONTRAST, REFINE_FROM = 100, 0.2
"""Above both, every solution is refined. The second is ε · contrast · unknowns over the discretisation error."""

BATCH_ENTRIES = 200_000
"""Of one basis table, or of the element matrices that are worked on together."""

KEPT_ENTRIES = 10_000_000
"""Of an integral's tables on interface cells. Larger ones are recomputed, not kept."""

LONGEST_BORDER = 5_000
"""Unknowns between the ranks, up to which every rank factorises them as one dense matrix."""
