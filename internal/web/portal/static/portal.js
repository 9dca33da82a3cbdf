// A page that answers a form takes its own address, so that reloading repeats nothing.
const self = document.getElementById("self");
if (self) history.replaceState(null, "", self.href);

for (const button of document.querySelectorAll("[data-copy]")) {
  const source = document.getElementById(button.dataset.copy);
  button.hidden = false;
  button.setAttribute("aria-live", "polite");
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      // The clipboard needs HTTPS.
      getSelection().selectAllChildren(source);
      button.textContent = "Selected";
    }
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

// The server writes times in UTC, and takes the zone of a range from the request.
const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
const clock = new Intl.DateTimeFormat("en-US", {
  month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23", timeZoneName: "short",
});
const knowsZone = zone && zone !== "Etc/Unknown";

function localize(page) {
  for (const time of page.querySelectorAll("time[datetime]")) {
    time[time.hasAttribute("data-clock") ? "textContent" : "title"] = clock.format(new Date(time.dateTime));
  }
  for (const title of page.querySelectorAll("title[data-clock]")) {
    title.textContent = title.textContent.replace(/^.*? UTC/, clock.format(new Date(title.dataset.clock)));
  }
  for (const link of knowsZone ? page.querySelectorAll("a[data-zoned]") : []) {
    link.setAttribute("href", `${link.getAttribute("href")}?zone=${encodeURIComponent(zone)}`);
  }
}
localize(document);

const zoneField = document.getElementById("zone");
if (zoneField) {
  // A range that is on show in UTC keeps that zone.
  const isInUTC = document.getElementById("range-used")?.textContent.includes("UTC");
  if (!zoneField.value && knowsZone && !isInUTC) zoneField.value = zone;
  document.getElementById("zones").append(...(Intl.supportedValuesOf?.("timeZone") ?? []).map((name) => new Option(name)));
}

// A count is confirmed only beside the form that it was made from.
const preview = document.getElementById("preview");
document.getElementById("choice")?.addEventListener("input", () => {
  if (preview) [preview.hidden, document.getElementById("recount").hidden] = [true, false];
});

// Keeps the focus and the scrolling. A part stays as it is while its text is
// selected or a box in it is ticked, or if the link that has the focus is no longer in it.
function replace(part, next) {
  const selection = getSelection();
  if (!selection.isCollapsed && selection.containsNode(part, true)) return;
  if (part.querySelector("input:checked")) return;
  const key = (e) => e.getAttribute("href") ?? e.getAttribute("value") ?? e.closest("details")?.id;
  const twin = (element) => {
    const alike = (within) => [...within.querySelectorAll(element.tagName)].filter((e) => key(e) === key(element));
    return element === part ? next : alike(next)[alike(part).indexOf(element)];
  };
  const focused = part.contains(document.activeElement) ? twin(document.activeElement) : null;
  if (focused === undefined) return;
  const scrolled = [part, ...part.querySelectorAll(".flush, pre")].map((e) => [twin(e), e.scrollLeft, e.scrollTop]);
  part.replaceWith(next);
  for (const [element, left, top] of scrolled) element?.scrollTo(left, top);
  focused?.focus({ preventScroll: true });
}

async function refresh() {
  const answer = await fetch(location.href, { signal: AbortSignal.timeout(15_000) });
  const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
  // Another tab may have opened another tenant's link.
  const session = (page) => page.querySelector(".top [name=token]")?.value;
  if (!answer.ok || session(fresh) !== session(document)) throw new Error("not this page");
  localize(fresh);
  for (const details of document.querySelectorAll("details[id]")) fresh.getElementById(details.id)?.toggleAttribute("open", details.open);
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (next && !part.isEqualNode(next)) replace(part, next);
  }
}

const live = document.getElementById("live");
if (live && document.querySelector("[data-live]")) {
  const stale = document.getElementById("stale");
  live.closest("label").hidden = false;
  for (;;) {
    await new Promise((wake) => setTimeout(wake, stale.hidden ? 2000 : 10_000));
    if (live.checked && !document.hidden) stale.hidden = await refresh().then(() => true, () => false);
  }
}
