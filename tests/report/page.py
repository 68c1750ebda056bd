"""Drive a report with real clicks and keys."""

import re

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from polargmm_scipion.choice import parse_ids

in_both = pytest.mark.parametrize("browser", ["chromium", "firefox"], indirect=True)

#: Charts are drawn with the first frame after their size is known.
NEXT_FRAME = "return new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"
#: The size in pixels of each text on the page, after any scaling of its SVG.
TEXT_SIZES = """
const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
const sizes = [];
while (texts.nextNode()) {
  const node = texts.currentNode.parentElement;
  if (!texts.currentNode.data.trim()) continue;
  const { a, b } = node.getScreenCTM?.() ?? { a: 1, b: 0 };
  sizes.push([parseFloat(getComputedStyle(node).fontSize) * Math.hypot(a, b), node.textContent]);
}
return sizes;
"""


class Page:
    def __init__(self, browser, path, width=1366):
        """By default it has the room that a laptop of 1366 × 768 leaves for a page."""
        self.browser = browser
        frame = browser.execute_script(
            "return [outerWidth - innerWidth, outerHeight - innerHeight]"
        )
        browser.set_window_size(width + frame[0], 650 + frame[1])
        browser.get(path.as_uri())
        self.await_frame()

    def await_frame(self):
        self.browser.execute_script(NEXT_FRAME)

    def show(self, name):
        self.find(f"[data-page={name}]").click()
        self.await_frame()

    def smallest_text(self):
        """Return its size and its words."""
        return min(self.browser.execute_script(TEXT_SIZES))

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def each(self, selector, expression="node.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map(node => {expression})"
        return self.browser.execute_script(script, selector)

    def text(self, selector):
        (text,) = self.each(selector)
        return text

    def in_sight(self, selector):
        """Tell for each match whether its top and bottom are in the window, and uncovered."""
        hit = "node.contains(document.elementFromPoint(box.x + box.width / 2, y))"
        ends = f"box => [box.top + 3, box.bottom - 3].every(y => {hit})"
        return self.each(selector, f"({ends})(node.getBoundingClientRect())")

    def wait(self, condition):
        WebDriverWait(self.browser, 30, 0.05).until(lambda _: condition())

    def tile(self, number):
        tile = self.find(f"[data-class='{number}']")
        self.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", tile)
        return tile

    def actions(self):
        return ActionChains(self.browser, duration=0)

    def click(self, *numbers):
        for number in numbers:
            self.tile(number).click()

    def shift_click(self, number):
        self.actions().key_down(Keys.SHIFT).click(self.tile(number)).key_up(Keys.SHIFT).perform()

    def open(self, number):
        self.actions().context_click(self.tile(number)).perform()
        self.await_frame()

    def press(self, *keys, holding=""):
        actions = self.actions()
        for modifier in holding:
            actions.key_down(modifier)
        actions.send_keys(*keys)
        for modifier in holding:
            actions.key_up(modifier)
        actions.perform()

    def type(self, selector, text):
        self.find(selector).send_keys(Keys.CONTROL, "a")
        self.press(Keys.DELETE, text, Keys.TAB)

    def tagged(self, words):
        tags = self.each("[data-class] .tag", "[+node.parentNode.dataset.class, node.textContent]")
        return sorted(number for number, text in tags if text == words)

    @property
    def shown(self):
        return self.each("[data-class]", "+node.dataset.class")

    @property
    def selected(self):
        """The ticked classes, which the ids for Scipion and the count must agree with."""
        ticked = sorted(self.each("[data-class][aria-selected=true]", "+node.dataset.class"))
        added = re.findall(r"classes: (.*)", self.text("#scipion-fields"))
        assert ticked == sorted(parse_ids(" ".join([self.text("#ids"), *added])))
        assert self.text("#class-count") == f"{len(ticked):,}"
        return ticked

    @property
    def particles(self):
        return int(self.text("#particle-count").replace(",", ""))
