"""Comparisons of many algorithms on many problems, which survive being interrupted.

>>> from jaxfly import studies
>>> study = studies.read(problems=["wu2020/booth"], algorithms=["de"], runs=5, tolerance=1e-4)
>>> results = studies.run(study)
>>> int(results.cell("wu2020/booth", "de").success.sum())
5
"""

from jaxfly.studies._document import StudyError
from jaxfly.studies._folder import load
from jaxfly.studies._read import read
from jaxfly.studies._report import report
from jaxfly.studies._results import CellResults, Results
from jaxfly.studies._run import run
from jaxfly.studies._study import Study

__all__ = ["CellResults", "Results", "Study", "StudyError", "load", "read", "report", "run"]
