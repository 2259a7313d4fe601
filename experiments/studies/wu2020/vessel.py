"""The pressure vessel with thicknesses up to 99, where the paper prints 99 sixteenths."""

import dataclasses

from jaxfly import problems

thick = dataclasses.replace(
    problems.get("wu2020-design/pressure_vessel"), bounds=[(0.0625, 99.0)] * 2 + [(10.0, 200.0)] * 2
)
