"""A TSO that lists no Gencos gets those of its grid file."""

from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.grids.gencos import UnusableGencos
from flexcosim.sims.readers.grids.sources import resolve_grid
from flexcosim.sims.readers.grids.tables import GridSource
from flexcosim.sims.scenario.operators import Genco, TsoSpec
from flexcosim.sims.validation import validated


def with_file_gencos(
    tso: TsoSpec, source: GridSource, horizon: Horizon
) -> tuple[TsoSpec, list[str]]:
    """The TSO with its grid as tables and its Gencos listed, and notes on how they were read."""
    try:
        tables, notes, gencos = resolve_grid(source, horizon, of_tso=True, with_gencos=True)
    except UnusableGencos as error:
        if "gencos" not in tso.model_fields_set:
            raise InputError(f"{error} Mend the file, or list tso.gencos.") from None
        # An empty list is valid in the studies that have no market.
        tables, notes, gencos = resolve_grid(source, horizon, of_tso=True)
        notes.append(f"The file's generators cannot be used: {error}")
    listed = [validated(Genco, keys) for keys in gencos]
    return tso.model_copy(update={"grid": tables, "gencos": listed}), notes
