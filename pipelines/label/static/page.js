// Names and cells come from users' files, so they reach the page only through textContent.
const KEYS = [..."1234567890abcdefghijklmnopqrstuvwxyz"];
const byId = (id) => document.getElementById(id);
let state = null;
// No answer is taken until the sample that it is for can be seen.
let busy = false;

function element(tag, text, ...children) {
  const made = document.createElement(tag);
  made.textContent = text;
  made.append(...children);
  return made;
}

function classButton(name, number) {
  const button = element("button", "", element("kbd", KEYS[number] ?? ""), element("bdi", name));
  button.addEventListener("click", () => answer(number));
  return button;
}

function complain(text) {
  byId("error").textContent = text;
  byId("error").hidden = !text;
}

async function show({ classes, total, done, unsure, last, sample }) {
  if (!byId("classes").children.length) byId("classes").append(...classes.map(classButton));
  if (sample?.image) {
    byId("image").src = `image/${sample.at}`;
    await byId("image").decode().catch(() => complain("This image cannot be shown."));
  }
  byId("image").hidden = !sample?.image;
  byId("sample").hidden = !sample;
  byId("finished").hidden = Boolean(sample);
  byId("bare").hidden = !sample || sample.image || sample.cells.length > 0;
  byId("name").textContent = sample?.id ?? "";
  const row = ([name, cell]) => element("tr", "", element("th", name), element("td", cell ?? ""));
  byId("cells").replaceChildren(...(sample?.cells ?? []).map(row));
  for (const button of [...byId("classes").children, byId("unsure")]) button.disabled = !sample;
  byId("undo").disabled = last === null;
  byId("last").textContent = last === null ? "" : `“${last}”`;
  Object.assign(byId("bar"), { max: total, value: done });
  byId("progress").textContent = `${done} of ${total}${unsure ? ` (${unsure} cannot tell)` : ""}`;
}

async function ask(address, body) {
  if (busy) return;
  busy = true;
  const post = { method: "POST", headers: { "Content-Type": "application/json" } };
  const failure = body ? "Not saved." : "Cannot load.";
  try {
    const response = await fetch(address, body && { ...post, body: JSON.stringify(body) });
    const reply = await response.json();
    complain(response.ok ? "" : `${failure} ${reply.error}`);
    if (response.ok) await show((state = reply));
  } catch {
    complain(`${failure} Run the command again, and open the address that it prints.`);
  } finally {
    busy = false;
  }
}

function answer(number) {
  if (state?.sample) ask("answer", { at: state.sample.at, class: number });
}

byId("unsure").addEventListener("click", () => answer(null));
byId("undo").addEventListener("click", () => ask("undo", {}));
document.addEventListener("keydown", (event) => {
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  const others = { "?": byId("unsure"), Backspace: byId("undo") };
  const button = others[event.key] ?? byId("classes").children[KEYS.indexOf(event.key)];
  if (button) {
    event.preventDefault();
    button.click();
  }
});
ask("state");
