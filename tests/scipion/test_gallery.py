"""Choosing classes by eye, with real events in a real window."""

import tkinter as tk
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from pwem import Domain
from pyworkflow.gui import Window
from pyworkflow.gui.dialog import RESULT_NO, RESULT_YES, YesNoDialog
from pyworkflow.viewer import DESKTOP_TKINTER

from polargmm_scipion.choice import Figures, spell_ids
from polargmm_scipion.convert.classes import read_figures
from polargmm_scipion.io import load_result
from polargmm_scipion.viewers import details
from polargmm_scipion.viewers.marks import Marks, orders
from polargmm_scipion.viewers.results import PolarGMMGalleryViewer
from polargmm_scipion.viewers.tiles import TileGrid, TileText

from ..report.rule import Outcome, each_case, follow, tabled_result
from .helpers import members, touch, wait_for

FIGURES = Figures(
    ids=np.array([1, 2, 4, 7, 8]),
    sizes=np.array([50, 40, 30, 20, 10]),
    scores=np.array([0.9, 0.1, 0.6, 0.99, 0.3]),
    resolution=np.array([12.0, 999, 30, 15, 40]),
    selected=np.array([True, False, True, True, False]),
    verdicts=np.array(["keep", "junk", "unsure", "keep", "junk"]),
    molecules=np.array([1, 0, 1, 2, 0]),
)


def opened(master, project, shown):
    (window,) = PolarGMMGalleryViewer(project=project, parent=master)._visualize(shown)
    window.root.deiconify()
    window.root.wait_visibility()
    window.root.update()
    return window


@pytest.fixture
def gallery(master, project, classified):
    return opened(master, project, classified.outputClasses)


def click(window, index, event="<Button-1>"):
    tiles = window.tiles
    for y in range(20, tiles.canvas.winfo_height(), 40):
        for x in range(20, tiles.canvas.winfo_width(), 40):
            if tiles.indexAt(x, y) == index:
                tiles.canvas.event_generate(event, x=x, y=y)
                return
    raise AssertionError(f"class {index} is not on the screen")


def press(widget, text):
    for child in widget.winfo_children():
        if isinstance(child, (tk.Button, tk.Radiobutton)) and child["text"] == text:
            child.invoke()
        press(child, text)


def slide(slider, place):
    slider.scale.set(place)
    slider.update()


def texts(canvas):
    items = [item for item in canvas.find_all() if canvas.type(item) == "text"]
    return [canvas.itemcget(item, "text").replace("\n", " ") for item in items]


def test_unsure_classes_come_first_and_then_each_molecule():
    assert orders(FIGURES)["verdict"] == [
        ("Unsure, worth a look: 1 class, 30 particles", [2]),
        ("Keep, molecule 1: 1 class, 50 particles", [0]),
        ("Keep, molecule 2: 1 class, 20 particles", [3]),
        ("Junk: 2 classes, 50 particles", [4, 1]),
    ]
    assert orders(FIGURES)["resolution"] == [("", [0, 3, 2, 4, 1])]
    assert list(orders(Figures(FIGURES.ids, FIGURES.sizes))) == ["size", "number"]


def test_classes_that_look_alike_are_shown_together():
    assert orders(FIGURES, views=np.array([1, 0, 2, 1, 0]))["similarity"] == [
        ("View 1: 2 classes, 70 particles", [0, 3]),
        ("View 2: 1 class, 30 particles", [2]),
        ("No view (junk, or no signal): 2 classes, 50 particles", [1, 4]),
    ]


def test_the_gallery_sorts_by_the_reports_views(gallery, classified):
    views = load_result(classified.getJob().out / "result.npz").classes.views
    press(gallery.root, "similarity")
    assert views[gallery.tiles.order].tolist() == sorted(views, key=lambda view: view or np.inf)
    assert texts(gallery.tiles.canvas)[0].startswith("View 1: ")


def test_clicks_outlast_limits_and_a_drag_is_undone_in_one_step():
    marks = Marks(FIGURES)
    marks.mark([1], True)
    for score in (0.55, 0.7, 1.0, 0.95):
        marks.limit(min_score=score)
    assert FIGURES.ids[marks.kept].tolist() == [2, 7]
    assert str(marks) == (
        "Keeping 2 of 5 classes, 60 of 150 particles (40%); the limits hold back 2 classes"
    )
    marks.undo()
    assert FIGURES.ids[marks.kept].tolist() == [1, 2, 4, 7] and marks.limits.min_score is None
    marks.reset()
    assert (marks.kept == FIGURES.selected).all()


class User:
    """Does to the marks what the gallery's controls do."""

    def __init__(self, marks):
        self.marks = marks
        self.every = range(len(marks.kept))
        self.reset = marks.reset
        self.undo = marks.undo

    def click(self, number):
        index = int(number) - 1
        self.marks.mark([index], not self.marks.kept[index])

    def unpin(self, number=None):
        self.marks.unpin([int(number) - 1] if number else self.every)

    def grade(self, least):
        self._drag(min_score=float(least))

    def size(self, least):
        self._drag(min_size=int(least))

    def resolution(self, worst):
        self._drag(max_resolution=float(worst))

    def all(self):
        self.marks.offer(self.every)

    def none(self):
        self.marks.mark(self.every, False)

    def _drag(self, **limit):
        self.marks.limit(**limit)
        self.marks.end_drag()


@each_case
def test_the_gallery_follows_the_reports_rule(steps, outcome):
    figures = Figures.of(tabled_result())
    marks = Marks(figures)
    follow(steps, User(marks))
    states = marks.kept, marks.pinned, marks.held
    assert Outcome(*(spell_ids(figures.ids[state]) for state in states)) == outcome


def test_the_particle_score_spares_junk_classes():
    marks = Marks(FIGURES, scores=[np.arange(size, dtype="f4") / size for size in FIGURES.sizes])
    marks.mark([1], True)
    assert marks.fields == {"classIds": "1,4,7", "addIds": "2", "minParticleScore": 0.5}
    assert " 90 of 150 particles" in str(marks)
    marks.mark([0, 2, 3], False)
    assert marks.fields == {"classIds": "2"} and " 40 of 150 particles" in str(marks)


def test_the_recommendation_has_the_cut_of_its_run():
    scores = [np.arange(size, dtype="f4") / size for size in FIGURES.sizes]
    marks = Marks(replace(FIGURES, cut=0.1), scores=scores, least=0.9)
    marks.reset()
    assert marks.fields["minParticleScore"] == 0.1 and " 90 of 150 particles" in str(marks)


def test_the_gallery_opens_with_the_recommendation_and_its_reasons(gallery, classified):
    slide(gallery.size, 1)
    written = texts(gallery.tiles.canvas)
    assert not gallery.marks.kept.all()
    for item, kept in zip(classified.outputClasses, gallery.marks.kept):
        assert f"#{item.getObjId()}" in written and kept == item._polargmm_selected.get()
        assert item._polargmm_verdict == "keep" or item._polargmm_reason.get() in written


@pytest.mark.parametrize("place", ["+0+0", "+1200+700"])
def test_the_gallery_fits_a_laptop_wherever_its_parent_is(master, project, classified, place):
    parent = Window("parent", master)
    parent.root.geometry(place)
    parent.root.deiconify()
    parent.root.update()
    root = opened(parent, project, classified.outputClasses).root
    assert 0 <= root.winfo_x() <= root.winfo_screenwidth() - root.winfo_width()
    assert 0 <= root.winfo_y() <= root.winfo_screenheight() - root.winfo_height()
    assert root.winfo_reqwidth() <= root.winfo_width()


def test_clicked_classes_become_one_run(gallery, project, classified):
    touch(classified.getJob().out / "classes.mrcs")  # as the metadata viewer does
    press(gallery.root, "None")
    assert gallery.createSubset() is None
    press(gallery.root, "number")
    click(gallery, 0)
    click(gallery, 2, "<Shift-Button-1>")
    click(gallery, 1)
    count = gallery.count.get()
    selection = gallery.createSubset()
    assert selection.getRunName() in gallery.status.get()
    runs = len(project.getRuns())
    gallery.create.invoke()
    assert len(project.getRuns()) == runs

    wait_for(project, selection, selection.isFinished)
    classes = members(classified.outputClasses)
    assert selection.outputParticles.getIdSet() <= {*classes[1], *classes[3]}
    assert f", {len(selection.outputParticles):,} of " in count
    assert selection.outputAverages.getIdSet() == {1, 3}
    click(gallery, 1)
    assert gallery.create["state"] == tk.NORMAL


def test_closing_asks_only_if_a_choice_would_be_lost(master, project, classified):
    def close(answer):
        def reply():
            dialogs = [w for w in window.root.winfo_children() if isinstance(w, YesNoDialog)]
            if dialogs and dialogs[0].grab_status():
                dialogs[0]._handleResult(answer)
            else:
                window.root.after(20, reply)

        if answer is not None:
            window.root.after(20, reply)
        window.root.tk.call(window.root.protocol("WM_DELETE_WINDOW"))
        return not window.root.winfo_exists()

    window = opened(master, project, classified.outputClasses)
    assert close(None)
    window = opened(master, project, classified.outputClasses)
    click(window, 0)
    assert not close(RESULT_NO) and close(RESULT_YES)


def test_classes_that_have_been_replaced_are_refused(gallery, classified):
    with mrcfile.mmap(classified.getJob().out / "classes.mrcs", "r+") as stack:
        stack.data[:] *= -1
        stack.flush()
        try:
            assert gallery.createSubset() is None and "newer classes" in gallery.status.get()
        finally:
            stack.data[:] *= -1


def test_a_threshold_marks_the_classes_that_meet_it(gallery, classified):
    sizes = read_figures(classified.outputClasses).sizes
    press(gallery.root, "All")
    assert gallery.marks.kept.all()
    slide(gallery.limits["min_size"], len(set(sizes)) - 1)
    assert (gallery.marks.kept == (sizes >= np.unique(sizes)[-2])).all()
    press(gallery.root, "Recommended")
    assert gallery.limits["min_score"].scale.get() == gallery.limits["min_size"].scale.get() == 0


def test_tiles_say_what_is_pinned_and_what_is_held_back(gallery, classified):
    def tags():
        written = texts(gallery.tiles.canvas)
        return written.count("pinned"), written.count("held back")

    sizes = read_figures(classified.outputClasses).sizes
    smallest = int(sizes.argmin())
    slider = gallery.limits["min_size"]
    press(gallery.root, "None")
    click(gallery, smallest)
    slide(slider, len(set(sizes)))
    assert tags() == (1, 0) and gallery.marks.kept[smallest]
    click(gallery, smallest, "<Button-3>")
    gallery.menu.unpost()
    gallery.menu.grab_release()
    gallery.menu.invoke(tk.END)
    assert tags() == (0, 1) and "hold back 1 class" in gallery.count.get()

    for place in (0, 1):  # two drags
        slide(slider, place)
        slider.scale.event_generate("<ButtonRelease-1>")
    press(gallery.root, "Undo")
    assert slider.scale.get() == 0 and tags() == (0, 0)
    press(gallery.root, "None")
    click(gallery, smallest)
    press(gallery.root, "Unpin all")
    assert tags() == (0, 0) and gallery.marks.kept[smallest]


def test_a_click_keeps_the_zoom_and_the_place(gallery):
    slide(gallery.size, 8)
    slide(gallery.contrast, 15)
    gallery.tiles.canvas.event_generate("<Button-5>")
    before, last = gallery.tiles.canvas.yview(), gallery.marks.kept.copy()
    assert before[0] > 0
    click(gallery, gallery.tiles.order[0])
    gallery.root.update()
    assert (gallery.marks.kept != last).sum() == 1
    assert (gallery.tiles.canvas.yview(), gallery.tiles.side) == (before, 320)
    assert gallery.tiles.contrast == 2


@pytest.mark.parametrize(("entry", "title"), list(enumerate(details.PLOTS)))
def test_a_right_click_opens_a_class(gallery, entry, title):
    click(gallery, 1, "<Button-3>")
    gallery.menu.unpost()
    gallery.menu.grab_release()
    gallery.root.after(0, gallery.root.quit)  # Scipion runs a main loop for each window
    gallery.menu.invoke(entry)
    windows = [child for child in gallery.root.winfo_children() if isinstance(child, tk.Toplevel)]
    assert [window.title() for window in windows] == [f"{title} of class 2"]


def test_a_selection_opens_one_gallery_with_its_choice(master, project, classified, selected):
    assert Domain.findViewers(selected, DESKTOP_TKINTER)[0] is PolarGMMGalleryViewer
    window = opened(master, project, selected)
    assert len(window.marks.kept) == len(classified.outputClasses)
    assert set(1 + np.flatnonzero(window.marks.kept)) == selected.outputClasses.getIdSet()
    assert f", {len(selected.outputParticles):,} of " in window.count.get()


def test_of_2000_classes_only_those_in_view_are_drawn(master):
    window = tk.Toplevel(master.root)
    tiles = TileGrid(window, lambda index: TileText([(f"#{index}", "")]))
    tiles.pack()
    tiles.load(np.random.default_rng(0).normal(size=(2000, 8, 8)), 100)
    tiles.show([("", range(2000))])
    window.wait_visibility()
    tiles.canvas.yview_moveto(1)
    window.update()
    assert "#1999" in texts(tiles.canvas) and len(tiles.canvas.find_all()) < 100


def test_the_scale_bar_stays_in_view_while_scrolling(master):
    window = tk.Toplevel(master.root)
    tiles = TileGrid(window, lambda index: TileText([("", "")] * 3))
    tiles.pack()
    tiles.load(np.random.default_rng(0).normal(size=(50, 8, 8)), 100)
    tiles.show([("", range(50))])
    window.wait_visibility()
    canvas = tiles.canvas
    for _ in range(30):
        canvas.yview_scroll(10, tk.UNITS)
        window.update()
        label = canvas.find_all()[-1]
        assert canvas.itemcget(label, "text").endswith("Å")
        assert 0 <= canvas.bbox(label)[1] - canvas.canvasy(0) < canvas.winfo_height()
