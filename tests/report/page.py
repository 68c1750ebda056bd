"""Drive a report with real clicks and keys."""

from selenium.webdriver import ActionChains, Keys

from polargmm_scipion.choice import parse_ids


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def each(self, selector, expression="node.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map(node => {expression})"
        return self.browser.execute_script(script, selector)

    def text(self, selector):
        (text,) = self.each(selector)
        return text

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

    def press(self, *keys, holding=""):
        actions = self.actions()
        for modifier in holding:
            actions.key_down(modifier)
        actions.send_keys(*keys)
        for modifier in holding:
            actions.key_up(modifier)
        actions.perform()

    def type(self, selector, text):
        self.find(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, text, Keys.TAB)

    @property
    def shown(self):
        return self.each("[data-class]", "+node.dataset.class")

    @property
    def selected(self):
        """The ticked classes, which the ids for Scipion and the count must agree with."""
        ticked = sorted(self.each("[data-class][aria-selected=true]", "+node.dataset.class"))
        assert ticked == parse_ids(self.text("#ids"))
        assert self.text("#class-count") == f"{len(ticked):,}"
        return ticked

    @property
    def particles(self):
        return int(self.text("#particle-count").replace(",", ""))
