"""That what is shipped is optimised fully, though its profile inherits one that is not."""

import tomllib
import unittest
from pathlib import Path

NEVER_ON_A_REQUESTS_PATH = {
    *("aho-corasick", "regex", "regex-automata", "regex-syntax"),
    *("ciborium", "ciborium-ll", "criterion", "criterion-plot", "tinytemplate"),
    *("plotters", "plotters-backend", "plotters-svg"),
}


class Profiles(unittest.TestCase):
    def test_dist_undoes_all_that_release_leaves_unoptimised(self) -> None:
        profiles = tomllib.loads((Path(__file__).parents[1] / "Cargo.toml").read_text())["profile"]
        packages = profiles["release"]["package"] | profiles["dist"]["package"]
        slow = {name for name, settings in packages.items() if settings["opt-level"] != 3}
        self.assertEqual(slow, NEVER_ON_A_REQUESTS_PATH)
