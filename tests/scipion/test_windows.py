"""The viewers, the wizard and the forms, as real windows under Xvfb."""

import os
import shutil
import subprocess
import sys
import time
import tkinter as tk
import webbrowser

import numpy as np
import pytest
from pwem import Domain
from pwem.viewers.mdviewer.sqlite_dao import ScipionSetsDAO
from pyworkflow.gui.project.viewprotocols import FormWindow  # gui.form alone is a circular import
from pyworkflow.protocol import STATUS_RUNNING
from pyworkflow.template import LocalTemplate
from pyworkflow.viewer import DESKTOP_TKINTER, MessageView
from scipion.scripts.kickoff import KickoffView

from polargmm_scipion import engine, headless, protocols
from polargmm_scipion.io import load_result, read_particles
from polargmm_scipion.io.archive import save_preview
from polargmm_scipion.viewers.preview import PreviewWindow
from polargmm_scipion.viewers.results import (
    CLASS_FIELDS,
    PLOTS,
    PolarGMMGalleryViewer,
    PolarGMMViewer,
)
from polargmm_scipion.wizards import DiameterDialog, PolarGMMDiameterWizard

from ..tools.results import correlation
from .helpers import new, output
from .test_gallery import texts


@pytest.fixture
def viewer(master, project, classified):
    viewer = PolarGMMViewer(project=project, protocol=classified)
    viewer.setProtocol(classified)
    viewer.formWindow = master
    return viewer


def opened(window):
    """Show a window and wait until its own resize handler has drawn something."""
    window.root.deiconify()
    for _ in range(1000):
        window.root.after(10, window.root.quit)
        window.root.mainloop()
        if window.figure.axes or window.figure.texts:
            window.canvas.draw()
            return window
    raise AssertionError("nothing was drawn")


def test_our_viewers_come_first_for_our_outputs_only(classified):
    assert Domain.findViewers(classified, DESKTOP_TKINTER)[0] is PolarGMMViewer
    assert Domain.findViewers(classified.outputClasses, DESKTOP_TKINTER)[0] is PolarGMMGalleryViewer
    assert PolarGMMGalleryViewer not in Domain.findViewers(
        classified.outputParticles, DESKTOP_TKINTER
    )


@pytest.mark.parametrize("name", [*CLASS_FIELDS, *(plot.__name__ for plot in PLOTS.values())])
def test_each_plot_opens(viewer, name):
    (window,) = viewer._getVisualizeDict()[name](name)
    assert np.asarray(opened(window).canvas.buffer_rgba()).std() > 5
    window.close()


def test_a_class_is_shown_large_beside_its_frc(viewer, classified):
    viewer.large.set(2)
    (window,) = viewer._getVisualizeDict()["large"]("large")
    average, frc = opened(window).figure.axes
    classes = load_result(classified.getJob().out / "result.npz").classes
    assert average.bbox.width > 400
    assert correlation(np.asarray(average.images[0].get_array()), classes.averages[1]) > 0.99
    curve = frc.collections[1].get_paths()[0].vertices[:, 1]
    assert curve == pytest.approx(classes.frc[1, 1:].clip(-0.2, 1))
    window.close()


def test_the_gallery_outlasts_the_results_form(master, viewer):
    viewer.formWindow = FormWindow("results", viewer, None, master, visualizeMode=True)
    (gallery,) = viewer._getVisualizeDict()["gallery"]("gallery")
    viewer.formWindow.close()
    assert gallery.root.winfo_exists()


def test_the_results_form_catches_up_with_a_run_that_has_finished(project, viewer, classified):
    earlier = new(project, protocols.ProtPolarGMMClassify2D)
    earlier.setObjId(classified.getObjId())
    earlier.setStatus(STATUS_RUNNING)
    viewer.protocol = earlier
    (window,) = viewer._getVisualizeDict()["gallery"]("gallery")
    assert len(window.marks.kept) == len(classified.outputClasses)
    window.close()


def test_the_report_goes_to_the_browser_and_its_path_is_shown(viewer, classified, tmp_path):
    asked = tmp_path / "asked"
    browser = webbrowser.GenericBrowser(["sh", "-c", 'echo "$0" > "$1"', "%s", str(asked)])
    webbrowser.register("recorder", None, browser, preferred=True)
    (window,) = viewer._getVisualizeDict()["report"]("report")
    report = classified.getJob().out.absolute() / "report.html"
    assert window.initial_focus.get("1.0", tk.END).strip() == str(report)
    for _ in range(300):
        if not (asked.exists() and asked.read_text()):
            time.sleep(0.1)
    assert asked.read_text().strip() == report.as_uri()


def test_an_unfinished_run_or_unknown_class_gives_a_message(project, viewer):
    viewer.members.set(99)
    (message,) = viewer._getVisualizeDict()["members"]("members")
    assert isinstance(message, MessageView) and "no class 99" in message.getMessage()
    viewer.protocol = new(project, protocols.ProtPolarGMMClassify2D)
    assert "no classes yet" in viewer._getVisualizeDict()["gallery"]("gallery")[0].getMessage()


def test_the_preview_follows_a_stream_to_its_end(master, classified, tmp_path):
    def shown(path=None, time=0):
        if path:
            os.utime(path, (time, time))
        window.root.after_cancel(window._timer)
        window._refresh()
        return len(window.tiles.order), " ".join([*texts(window.tiles.canvas), window.status.get()])

    first, second = (tmp_path / f"fit-00{number}/result" for number in (1, 2))
    first.mkdir(parents=True)
    second.mkdir(parents=True)
    active, count = [True], len(classified.outputClasses)
    window = PreviewWindow("preview", tmp_path, master, lambda: active[0], wanted=4)
    assert "No averages yet" in shown()[1]

    result = shutil.copy(classified.getJob().out / "result.npz", first)
    tiles, words = shown(result, 1)
    assert tiles == count and "is going on" in words
    for step, classes in enumerate((5, 4), 2):
        averages = np.random.default_rng(classes).normal(size=(classes, 16, 16))
        save_preview(second / "preview.npz", averages, np.arange(classes), 4.0, (step, 20))
        tiles, words = shown(second / "preview.npz", step)
        assert tiles == classes and f"Iteration {step}" in words
        assert ("spare" in words) == (classes > 4)
    assert window.tiles.order[0] == 3 and window._describe(3).caption == [("", "50.0%")]

    active[0] = False
    tiles, words = shown(shutil.copy(result, second), 9)
    assert tiles == count and "finished classes" in words and "has ended" in words
    window.close()


def test_the_preview_of_a_finished_run_has_its_classes(viewer, classified):
    (window,) = viewer._getVisualizeDict()["preview"]("preview")
    assert len(window.tiles.order) == len(classified.outputClasses)
    assert "has ended" in window.status.get()
    window.close()


def test_the_metadata_viewer_reads_our_outputs(classified):
    dao = ScipionSetsDAO(classified.outputClasses.getFileName())
    assert len(dao.getTables()) > len(classified.outputClasses)
    assert dao.getTableRowCount("Class001_Objects") == len(classified.outputClasses[1])


@pytest.mark.parametrize("name", protocols.__all__)
def test_each_form_opens(master, project, name):
    form = FormWindow(name, new(project, getattr(protocols, name)), None, master)
    form.root.update()
    fields = dict(form.protocol.getDefinition().getSection("Input").iterParams())
    assert fields.keys() <= form.widgetDict.keys()
    for field in form.widgetDict:  # as Execute does; fields that may be empty must stay valid
        form.setParamFromVar(field)
    assert all(error.endswith("cannot be EMPTY.") for error in form.protocol.validate())
    if "particleDiameter" in fields and "inputParticles" in fields:
        assert form.wizards["particleDiameter"] is PolarGMMDiameterWizard


def test_the_form_has_short_sections(master, project):
    form = FormWindow("form", new(project, protocols.ProtPolarGMMClassify2D), None, master)
    tabs = {
        tab.section.getLabel(): [name for name, _ in tab.section.iterParams()]
        for tab in form._sections
    }
    assert list(tabs) == ["Input", "Output", "Particles", "Fit", "Resources"]
    assert tabs["Output"] == ["outputConvention", "averagePixelSize"]
    assert max(map(len, tabs.values())) <= 5
    form.setVar("averagePixelSize", "6.5")
    assert "--average-pixel-size=6.5" in form.protocol._options()


def test_the_wizard_draws_the_diameter_and_fills_in_the_form(master, project, classified, messy):
    protocol = new(
        project, protocols.ProtPolarGMMClassify2D, inputParticles=classified.inputParticles
    )
    form = FormWindow("form", protocol, None, master)
    radii, starts = [], []

    def use_dialog():
        dialogs = [w for w in form.root.winfo_children() if isinstance(w, DiameterDialog)]
        if not (dialogs and dialogs[0].grab_status()):
            form.root.after(20, use_dialog)
            return
        starts.append(dialogs[0].slider.get())
        dialogs[0].slider.set(150)
        dialogs[0].update()
        radii.extend(circle.get_radius() for circle in dialogs[0].circles)
        dialogs[0]._handleResult(dialogs[0].buttons[0][1])

    form.root.after(20, use_dialog)
    PolarGMMDiameterWizard().show(form)
    estimate = engine.estimate_diameter(read_particles(classified.getJob().star).particles)
    assert starts == [round(estimate.diameter)]
    assert radii == [75 / messy.pixel_size] * 15
    assert float(form.widgetDict["particleDiameter"].get()) == 150


@pytest.mark.parametrize(
    ("name", "field", "text"),
    [
        ("ProtPolarGMMSelectClasses", "minScore", "0,97"),
        ("ProtPolarGMMSelectClasses", "minSize", "1,000"),
        ("ProtPolarGMMClassify2D", "particleDiameter", "180 A"),
        ("ProtPolarGMMSimulate", "boxSize", "64.5"),
    ],
)
def test_text_that_is_no_number_is_refused(master, project, classified, name, field, text):
    protocol = new(project, getattr(protocols, name))
    for kind in ("Particles", "Classes"):
        if protocol.hasAttribute(f"input{kind}"):
            getattr(protocol, f"input{kind}").copy(output(classified, f"output{kind}"))
    form = FormWindow(name, protocol, None, master)
    form.setVar(field, text)
    (error,) = protocol.validate()
    assert f"is '{text}'; write" in error
    form.setVar(field, " ")
    assert protocol.validate() == [] and protocol.getAttributeValue(field) is None


@pytest.mark.parametrize("path", sorted(headless.TEMPLATES.iterdir()), ids=lambda path: path.name)
def test_each_template_passes_its_dialog(master, project, tmp_path, monkeypatch, path):
    template = LocalTemplate("polargmm_scipion", str(path))
    template.replaceEnvVariables()
    template.parseContent()
    for alias in ("star", "folder"):
        template.setParamValue(alias, str(tmp_path))  # the dialog wants a path that exists
    template.setParamValue("threads", "7")
    monkeypatch.setattr(master, "showError", pytest.fail)
    KickoffView(master.root, master, template, argsList=[])._onReadDataFromTemplateForm()
    workflow = template.createTemplateFile()
    loaded = list(project.loadProtocols(workflow).values())
    os.remove(workflow)
    assert len(loaded) >= 2 and not loaded[-1].getAttributeValue("doGpu")
    assert loaded[1].numberOfClasses.get() == (15 if "demo" in path.name else None)
    assert loaded[1].particleDiameter.get() == (190 if "demo" in path.name else None)
    for earlier, protocol in zip(loaded, loaded[1:]):
        assert protocol.numberOfThreads.get() == 7 or not protocol.allowThreads
        for _, pointer in protocol.iterInputAttributes():
            assert pointer.getObjValue() is earlier
            assert pointer.getExtended() in (earlier._possibleOutputs or ["outputParticles"])
        assert list(protocol.iterInputAttributes())


def test_scipions_start_loads_no_compiler():
    modules = ", ".join(f"polargmm_scipion.{name}" for name in ("protocols", "viewers", "wizards"))
    code = f"import sys, {modules}; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
