from .sims.errors import FlexcosimError as FlexcosimError
from .sims.errors import InputError as InputError
from .sims.errors import RunError as RunError
from .sims.examples import copy_example as copy_example
from .sims.examples import list_examples as list_examples
from .sims.experiments.audit.audit import audit as audit
from .sims.experiments.comparison import compare as compare
from .sims.experiments.inspection import Inspection as Inspection
from .sims.experiments.inspection import inspect as inspect
from .sims.experiments.learning import parallel_env as parallel_env
from .sims.experiments.run import run as run
from .sims.experiments.simulation import Simulation as Simulation
from .sims.experiments.study import study as study
from .sims.experiments.sweeps.sweep import sweep as sweep
from .sims.report.results import Results as Results
from .sims.report.results import load_results as load_results

__version__: str
