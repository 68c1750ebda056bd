// Spell a choice for the shell.

/** Write rising ids with runs as ranges: 1,3-4. */
function spellIds(ids) {
  const runs = [];
  for (const id of ids) {
    const last = runs[runs.length - 1];
    if (last && last[1] === id - 1) last[1] = id;
    else runs.push([id, id]);
  }
  return runs.map(([first, last]) => (last > first ? `${first}-${last}` : first)).join(",");
}

// Controls that a terminal would act on, and the bytes of a name that is not UTF-8, which Python
// passes on as the lone surrogates U+DC80 to U+DCFF.
const UNPRINTABLE = /[\x01-\x08\x0b-\x1f\x7f\udc80-\udcff]/gu;

/** Quote a path so that a shell takes it as one word, and a program never as an option. */
function quoted(path) {
  if (path.startsWith("~/")) return `~/${path.length > 2 ? quoted(path.slice(2)) : ""}`;
  if (path.startsWith("-")) return quoted(`./${path}`);
  if (/^[\w.,/+:@-]+$/.test(path)) return path;
  const byte = (character) => (character.charCodeAt(0) & 0xff).toString(8);
  const inside = path
    .replace(/['!]/g, "'\\$&'") // csh expands ! even within quotes
    .replace(UNPRINTABLE, (character) => `'"$(printf '\\${byte(character)}')"'`);
  return `'${inside}'`;
}

/** Write ids for a sentence, where 4,11 would read as one number. */
const listed = (ids) =>
  `${ids.length > 1 ? "classes" : "class"} ${spellIds(ids).replaceAll(",", ", ")}`;

const MOST_NAMED = 12; // classes

/** Name a few classes in a sentence, or count many. */
const named = (classes) =>
  classes.length > MOST_NAMED
    ? counted(classes.length, "class", "classes")
    : listed(idsOf(classes).sort((a, b) => a - b));

/** Split a choice as `select` takes it: the `score` applies to `classes`, and `added` are whole. */
function selection(choice) {
  const score = choice.classes.some((item) => item.recommended) && choice.limits.particle;
  const added = choice.classes.filter((item) => score && !item.recommended);
  const classes = choice.classes.filter((item) => !added.includes(item));
  return { classes: idsOf(classes), added: idsOf(added), score };
}

function selectCommand({ classes, added, score }, { folder, file }) {
  const words = [
    `polargmm select ${quoted(folder)} --classes ${spellIds(classes)}`,
    score && `--min-particle-score ${score}`,
    added.length && `--add ${spellIds(added)}`,
    `--run-id ${run.id} --out ${quoted(file)}`,
  ];
  return words.filter(Boolean).join(" ");
}
