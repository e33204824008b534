"""Other people's formats as networks: what ``nines import`` does, without a file between.

    network, assumptions = import_zoo("Abilene.graphml", tidy=Tidy(prune_stubs=True))

Each importer returns the network, and in sentences what it had to assume. Most topologies have no
demands; ``nines.workload`` adds some. For a networkx graph, see ``nines.from_networkx``.
"""

from nines.formats.importers import Imported
from nines.formats.importers.draft import Defaults
from nines.formats.importers.flexile import import_flexile
from nines.formats.importers.hub import import_topohub
from nines.formats.importers.outages import LogOptions
from nines.formats.importers.repetita import import_repetita
from nines.formats.importers.sndlib import import_sndlib
from nines.formats.importers.spreadsheet import import_csv
from nines.formats.importers.teavar import import_teavar
from nines.formats.importers.tidy import Tidy
from nines.formats.importers.zoo import import_zoo

__all__ = [
    "Defaults",
    "Imported",
    "LogOptions",
    "Tidy",
    "import_csv",
    "import_flexile",
    "import_repetita",
    "import_sndlib",
    "import_teavar",
    "import_topohub",
    "import_zoo",
]
