"""Run it with: scipion3 tests polargmm_scipion.tests.test_workflow"""

from __future__ import annotations

from typing import Any

from pyworkflow.tests import BaseTest, setupTestProject

from polargmm_scipion.io import read_star
from polargmm_scipion.protocols import (
    ProtPolarGMMClassify2D,
    ProtPolarGMMSelectClasses,
    ProtPolarGMMSimulate,
)

COUNT = 200


class TestPolarGMMWorkflow(BaseTest):
    @classmethod
    def setUpClass(cls) -> None:
        setupTestProject(cls)

    def test_simulated_views_are_sorted_and_kept(self) -> None:
        recipe = {"numberOfParticles": COUNT, "boxSize": 32, "numberOfViews": 3, "snr": 1}
        simulated = self.launchProtocol(self.newProtocol(ProtPolarGMMSimulate, **recipe))
        values = {"numberOfClasses": 3, "particleDiameter": 190, "numberOfThreads": 1}
        classified = self._follow(simulated, "Particles", ProtPolarGMMClassify2D, **values)
        selected = self._follow(classified, "Classes", ProtPolarGMMSelectClasses)

        truth = read_star(simulated._getExtraPath("particles", "truth.star"))
        views, agreeing = truth["particles"]["rlnClassNumber"], 0
        for item in selected.outputClasses:
            members = [views[particle.getObjId() - 1] for particle in item]
            agreeing += max(map(members.count, members))
        self.assertGreater(agreeing, 0.9 * COUNT)
        self.assertEqual(len(selected.outputParticles) + len(selected.outputRejected), COUNT)

    def _follow(self, earlier: Any, items: str, kind: type, **values: Any) -> Any:
        protocol = self.newProtocol(kind, **values)
        getattr(protocol, f"input{items}").set(earlier)
        getattr(protocol, f"input{items}").setExtended(f"output{items}")
        return self.launchProtocol(protocol)
