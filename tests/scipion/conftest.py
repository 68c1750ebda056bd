import os
import subprocess
import tkinter as tk

import numpy as np
import pytest
from pyworkflow.gui import Window

from polargmm_scipion import headless
from polargmm_scipion.protocols import ProtPolarGMMClassify2D, ProtPolarGMMSelectClasses

from . import helpers

DISABLED, NOT_FINITE, CONSTANT, NO_CTF = {4, 40}, 7, 8, 9


@pytest.fixture(scope="package")
def project():
    before = os.getcwd()
    yield headless.create_project("tests")
    os.chdir(before)


@pytest.fixture(scope="package")
def messy():
    """A simulation with CTFs, junk and two unreadable images."""
    simulation = helpers.simulated(count=400, ctf=True, junk=0.2, snr=0.5)
    simulation.particles.images[NOT_FINITE, 3, 3] = np.nan
    simulation.particles.images[CONSTANT] = 2.5
    return simulation


@pytest.fixture(scope="package")
def classified(project, messy):
    """A finished classification of `messy`, whose file name would do harm in a careless shell."""

    def edit(particles, particle):
        particle.setEnabled(helpers.row_of(particle) not in DISABLED)
        if helpers.row_of(particle) == NO_CTF:
            particle.getCTF().setWrongDefocus()

    name = """it's "my" $HOME `id` 100% ü.mrcs"""
    source = helpers.new_input(project, messy, edit, name=name)
    scratch = os.path.abspath("""scratch $HOME 'a' "b" %(c)s""")
    os.mkdir(scratch)
    return helpers.run(
        project,
        ProtPolarGMMClassify2D,
        inputParticles=source,
        numberOfClasses=6,
        scratchFolder=scratch,
        cacheGb=1e-6,
        **helpers.QUICK,
    )


@pytest.fixture(scope="package")
def selected(project, classified):
    classes = helpers.output(classified, "outputClasses")
    return helpers.run(project, ProtPolarGMMSelectClasses, inputClasses=classes)


@pytest.fixture(scope="package")
def screen():
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1366x768x24"]
    # With -terminate the server leaves with its last client; killing it earlier would abort Tk.
    server = subprocess.Popen([*command, "-terminate"], stdout=subprocess.PIPE, text=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", f":{server.stdout.readline().strip()}")
        yield Window("tests")


@pytest.fixture
def master(screen, project, monkeypatch):
    """A parent window. An error in one of Tk's callbacks fails the test."""
    errors = []
    monkeypatch.setattr(tk.Tk, "report_callback_exception", lambda _, *e: errors.append(e[1]))
    screen.project, screen.projName = project, project.getShortName()
    yield screen
    for child in screen.root.winfo_children():
        child.destroy()
    assert not errors
