"""The side-by-side benchmark.

`rows` says what is measured, with which `load` and against which `contenders`; `tools` installs and
builds them. `measure` runs the rounds, on `scratch` space and perhaps a `network` of their own.
Each round is some `work` by the `clients`, while it watches the `server` and its `sockets` and asks
it `probes`. The rows that need more, such as `shipping`, take `turns`. `targets` judges the
figures and `tables` shows them; `manual` writes them as `manual_tables` and the `chart`. The
`sweep` measures rows that it makes from `cells`.
"""


class Skipped(Exception):
    """This host or this build can't run a row or a contender."""


class Failed(Exception):
    """A contender refused uploads, lost bytes or died."""
