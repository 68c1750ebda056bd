// One class, large. It covers the gallery, and leaves the count and the command in view.

const CURVE_COLOUR = "#7db7ff";

class Detail {
  #alike = new Map();

  constructor(choice, gallery) {
    Object.assign(this, { choice, gallery });
    const actions = {
      toggle: () => gallery.toggle(gallery.current),
      unpin: () => {
        choice.unpin([gallery.current]);
        byId("detail").focus(); // the button has gone
      },
      previous: (event) => this.#step("ArrowLeft", event),
      next: (event) => this.#step("ArrowRight", event),
      close: () => this.close(),
      small: () => gallery.change({ spectra: !gallery.look.spectra }),
    };
    for (const [name, action] of Object.entries(actions))
      byId(`detail-${name}`).addEventListener("click", action);
    choice.watch(() => this.#mark());
  }

  get isOpen() {
    return !byId("detail").hidden;
  }

  /** Space selects or drops the class while the dialog has the focus. */
  open(item) {
    this.gallery.goTo(item, false);
    byId("detail").hidden = false;
    byId("classes").inert = true;
    this.draw();
    byId("detail").scrollTop = 0;
    byId("detail").focus({ preventScroll: true });
  }

  close() {
    if (!this.isOpen) return;
    byId("detail").hidden = true;
    byId("classes").inert = false;
    this.gallery.goTo(this.gallery.current);
  }

  draw() {
    if (!this.isOpen) return;
    const { current: item, shown, look } = this.gallery;
    const pictures = [averageFigure(item), spectrumFigure(item)];
    if (look.spectra) pictures.reverse();
    this.#alike = new Map(
      item.alike.map(([id, correlation]) => this.#alikeTile(run.classes[id - 1], correlation)),
    );
    const parts = {
      title: [`Class ${item.id}`],
      verdict: [badge(item.verdict), html("b", {}, `${capitalised(item.verdict)}:`), item.reason],
      large: [pictures[0]],
      small: [pictures[1]],
      figures: Object.entries(FIGURES).flatMap(([name, [field, word]]) => [
        html("dt", {}, name),
        html("dd", {}, word(item[field])),
      ]),
      frc: [frcFigure(item)],
      members: [
        item.members
          ? html("img", { src: item.members, alt: "Aligned members" })
          : "The class is empty.",
      ],
      alike: this.#alike.size ? this.#alike.values() : ["There is none to compare it with."],
    };
    for (const [name, children] of Object.entries(parts))
      byId(`detail-${name}`).replaceChildren(...children);
    byId("detail-previous").setAttribute("aria-disabled", item === shown[0]);
    byId("detail-next").setAttribute("aria-disabled", item === shown[shown.length - 1]);
    byId("detail-toggle").disabled = item.size === 0;
    this.#mark();
  }

  /** A button that was pressed by a key keeps the focus, so that the key can press it again. */
  #step(key, { target, detail: mouseClicks }) {
    this.open(this.gallery.neighbour(key));
    if (!mouseClicks) target.focus();
  }

  #alikeTile(item, correlation) {
    const parts = [
      picture(item, "average"),
      html("span", { class: "tick" }),
      badge(item.verdict),
      captionLine(`#${item.id}`, correlation.toFixed(2)),
    ];
    const title = `Open class ${item.id}: ${counted(item.size, "particle", "particles")}, ${item.reason}`;
    const open = () => this.open(item);
    return [item, button(parts, open, { class: "tile compact", title })];
  }

  #mark() {
    if (!this.isOpen) return;
    const { current } = this.gallery;
    const selected = this.choice.has(current);
    const leftOut = this.choice.held.includes(current) ? "Held back" : "Not selected";
    byId("detail-unpin").hidden = !this.choice.pinned.includes(current);
    byId("detail-toggle").classList.toggle("selected", selected);
    byId("detail-toggle").replaceChildren(
      html("span", { class: "tick" }),
      selected ? "Selected" : leftOut,
    );
    for (const [item, tile] of this.#alike)
      tile.classList.toggle("selected", this.choice.has(item));
  }
}

function averageFigure(item) {
  // The caption spans 92% of the picture.
  const bar = html("div", {
    class: "scale-bar",
    style: `width: ${(100 * run.scaleBar) / run.field / 0.92}%`,
  });
  return html(
    "figure",
    {},
    picture(item, "average"),
    html("figcaption", {}, `${run.scaleBar} Å`, bar),
  );
}

/** The caption reads out the spacing under the pointer, such as that of a layer line. */
function spectrumFigure(item) {
  const resting = `Power spectrum to ${measured(run.spectrumEdge, " Å")}`;
  const [image, caption] = [picture(item, "spectrum"), html("figcaption", {}, resting)];
  image.addEventListener("pointermove", ({ offsetX, offsetY }) => {
    const radius = Math.hypot((2 * offsetX) / image.width - 1, (2 * offsetY) / image.height - 1);
    caption.textContent = radius ? measured(run.spectrumEdge / radius, " Å") : resting;
  });
  image.addEventListener("pointerleave", () => (caption.textContent = resting));
  return html("figure", {}, image, caption);
}

function frcFigure(item) {
  const marks = [
    ...run.frcFrame.marks,
    { kind: "lines", paths: [item.frc], colour: CURVE_COLOUR, width: 1.6 },
    { kind: "dots", points: item.frcDot, colour: CURVE_COLOUR, size: 7 },
  ];
  const recolour = (colour) => (colour === CURVE_COLOUR ? colour : "currentColor");
  return chartFigure({ ...run.frcFrame, marks }, recolour);
}
