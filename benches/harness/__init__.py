"""The side-by-side benchmark.

`rows` says what is measured and `contenders` against whom; `tools` installs and builds them;
`measure` runs the rounds, on `scratch` space and perhaps a `network` of their own, watching each
`server` and its `sockets` and asking it `probes`; `shipping` does the same for the rows with a
bucket; `targets` judges the figures, and `tables` and `chart` show them.
"""


class Skipped(Exception):
    """This host or this build can't run a row or a contender."""


class Failed(Exception):
    """A contender refused uploads, lost bytes or died."""
